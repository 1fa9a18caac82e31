from mosesplugin.cli.main import run

run()

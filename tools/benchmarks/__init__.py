"""The measurements behind the manual's figures. `python -m tools.benchmarks` lists them."""

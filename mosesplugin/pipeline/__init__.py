"""The jobs that go from files to files. `stages` has the stages that build and run a system."""

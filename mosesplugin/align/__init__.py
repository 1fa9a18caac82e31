"""Word aligners, refiners and symmetrization. `aligner.AlignmentRun` is the entry point."""

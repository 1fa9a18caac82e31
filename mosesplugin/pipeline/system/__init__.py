"""A system that translates raw text: `data` splits its corpora, `build` runs the stages, and
`directory` stores it and translates with it."""

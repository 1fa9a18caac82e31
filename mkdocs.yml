site_name: mosesplugin
site_description: Word alignment and phrase extraction for Moses pipelines
copyright: By the mosesplugin authors, under the MIT licence
site_dir: out/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]
extra:
  polyfills: [iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As GitHub does.

hooks: [tools/docs/hooks.py]
plugins:
  - search:
      separator: '[\s\-,;=\[\]()"/]+'
      pipeline: []  # No stop words: flags such as --to contain them.
  - offline  # The site and its search also work from disk.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: ["tools/docs/hooks.py:ManualExtension"]

nav:
  - Start:
      - Overview: index.md
      - Building a translation system: building.md
      - Tutorial: tutorial.md
      - Which method when: choosing.md
      - How the aligner works: how-it-works.md
  - Switching:
      - From train-model.perl: from-train-model.md
      - From EMS: from-ems.md
      - From GIZA++: from-giza.md
      - From fast_align or eflomal: from-fast-align.md
      - A whole Moses workflow: moses-workflow.md
  - Guides:
      - Moving to a new domain: new-domain.md
      - Filtering a corpus: corpus-filtering.md
      - Links for a neural system: neural-systems.md
      - Trying your own method: own-methods.md
      - From Python: python.md
  - Text:
      - Input: input.md
      - Raw text: raw-text.md
      - Aligning sentences: sentences.md
      - XCES: xces.md
      - Linguistic resources: resources.md
  - Links:
      - Aligning words: aligning.md
      - With an encoder: encoder.md
      - IBM Model 4: ibm4.md
      - Projecting labels and markup: projection.md
      - Scoring links: scoring-links.md
      - The viewer: viewer.md
      - A combiner that learns: combiner.md
  - Translation:
      - Pre-ordering: preordering.md
      - Training: training.md
      - Phrase tables: phrases.md
      - Weighted phrases: weighted.md
      - The best set-up: best.md
      - Language models: language-models.md
      - Decoding: decoding.md
      - Tuning: tuning.md
      - Far domains: domains.md
      - Adaptation: adaptation.md
      - Scoring translations: scoring-translations.md
      - Experiments: experiments.md
  - Five published methods:
      - Tag tendency (Lee et al.): pos-tendency.md
      - Rule-based refinement (Wu and Wang): rule-based.md
      - COWAL (Tufiş et al.): cowal.md
      - Entropy merging (Ushioda): entropy-merge.md
      - Example-based translation (Yang et al.): ebmt.md
  - Scale:
      - Speed: speed.md
      - Large corpora: large-corpora.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
      - Architecture: architecture.md
      - Developing: developing.md

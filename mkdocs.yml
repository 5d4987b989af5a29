site_name: jaxscp
nav:
  - index.md
  - modelling.md
  - structure.md
  - fitting.md
  - models.md
  - methods.md
  - interior.md
  - derivatives.md
  - batches.md
  - compiling.md
  - statuses.md
  - precision.md
  - saving.md
  - migrating.md
  - benchmarks.md
  - architecture.md
  - papers.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            members_order: __all__

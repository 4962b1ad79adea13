site_name: jaxperturb
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_signature_annotations: false
            docstring_options:
              warnings: false
nav:
  - index.md
  - metrics.md
  - models.md
  - attractors.md
  - units.md
  - surveys.md
  - estimators.md
  - input.md
  - communities.md
  - sweeps.md
  - from-edm.md
  - papers.md
  - benchmarks.md
  - architecture.md
  - reference.md

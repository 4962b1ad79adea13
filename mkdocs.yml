site_name: jaxperturb
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  # It would come from another site; Pygments colours the code when the site is built.
  highlightjs: false
  navigation_depth: 2
# So that the built site can be read from a folder, without a server.
use_directory_urls: false
extra_css:
  - style.css
hooks:
  - docs/hooks.py
watch:
  - notebooks
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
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
  - Home: index.md
  - Start here:
      - install.md
      - tutorial-survey.md
      - tutorial-model.md
      - concepts.md
      - metrics.md
      - units.md
  - From data:
      - input.md
      - surveys.md
      - estimators.md
      - from-edm.md
  - From a model:
      - models.md
      - attractors.md
      - communities.md
      - sweeps.md
  - Notebooks:
      - notebooks/01_first_tour.md
      - notebooks/02_your_own_model.md
      - notebooks/03_your_own_data.md
      - notebooks/04_gradient_sweeps.md
  - The papers:
      - papers.md
      - notebooks/05_paper_growth_rates.md
      - notebooks/06_paper_correlations.md
      - notebooks/07_paper_ranking.md
      - notebooks/08_paper_reactivity.md
      - notebooks/09_paper_coherence.md
  - Look up:
      - reference.md
      - benchmarks.md
      - architecture.md

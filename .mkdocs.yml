site_name: bayesfit
docs_dir: docs
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Start: index.md
  - gallery.md
  - Describing a measurement:
      - analysis-file.md
      - inputs.md
      - statistics.md
      - systematics.md
      - histfactory.md
  - Inference:
      - fitting.md
      - limits.md
      - review.md
      - sampling.md
      - evidence.md
      - pymc.md
      - calibration.md
      - plots.md
  - Notebooks:
      - Two kinds of interval: notebooks/intervals.md
      - The posterior: notebooks/posterior.md
      - In a PyMC model: notebooks/own_model.md
      - Choosing between models: notebooks/choosing_models.md
      - Coverage: notebooks/coverage.md
      - The paper: notebooks/paper.md
      - IceCube: notebooks/icecube.md
      - MiniBooNE: notebooks/miniboone.md
      - The Crab: notebooks/crab.md
      - ATLAS: notebooks/atlas.md
  - Background:
      - method.md
      - search.md
      - paper.md
      - performance.md
  - Reference:
      - command-line.md
      - api.md
      - development.md
extra_css: [site.css]
hooks: [docs/hooks.py]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

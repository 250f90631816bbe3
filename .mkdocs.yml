site_name: bayesfit
docs_dir: docs
exclude_docs: "*.py"
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Start: index.md
  - Describing a measurement:
      - analysis-file.md
      - inputs.md
      - statistics.md
  - Inference:
      - fitting.md
      - sampling.md
      - calibration.md
      - plots.md
  - Background:
      - method.md
      - paper.md
      - performance.md
  - Reference:
      - command-line.md
      - api.md
      - development.md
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

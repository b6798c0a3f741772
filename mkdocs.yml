site_name: csc-hdr
# The whole repository is the source, so that a link works both on the site and in a clone.
docs_dir: .
site_dir: build/site
exclude_docs: |
  *
  !/README.md
  !/CHANGELOG.md
  !/checkpoints/README.md
  !/docs/**
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - same-dir
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^on_", "!_step$", "!extra_(repr|state)$"]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
nav:
  - Home: README.md
  - docs/choosing.md
  - docs/messages.md
  - Pictures and video:
      - docs/card.md
      - docs/video.md
      - docs/readings.md
      - docs/raw.md
  - Sensors:
      - docs/your-camera.md
      - docs/camera-module.md
      - docs/self-calibration.md
      - docs/deploy.md
  - Research:
      - docs/research.md
      - docs/layers.md
      - docs/method.md
      - docs/training.md
      - docs/results.md
      - docs/performance.md
      - checkpoints/README.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/formats.md
      - docs/glossary.md
      - docs/architecture.md
      - CHANGELOG.md

site_name: jaxips
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - questions.md
  - error-bars.md
  - limits.md
  - steering.md
  - potentials.md
  - quantiles.md
  - drivers.md
  - sensitivity.md
  - design.md
  - path-events.md
  - first-passage.md
  - reliability.md
  - sweeps.md
  - external.md
  - devices.md
  - checkpoints.md
  - command.md
  - method.md
  - paper.md
  - calibration.md
  - speed.md
  - api.md
  - file-formats.md
  - architecture.md
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false

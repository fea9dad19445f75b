site_name: jaxips
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - simulators.md
      - external.md
      - structures.md
      - few-calls.md
      - path-events.md
      - quantiles.md
      - first-passage.md
      - drivers.md
      - sensitivity.md
      - design.md
      - sweeps.md
      - devices.md
      - checkpoints.md
  - Explanations:
      - error-bars.md
      - limits.md
      - steering.md
      - potentials.md
      - method.md
      - paper.md
      - calibration.md
      - speed.md
  - Reference:
      - glossary.md
      - api.md
      - command.md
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

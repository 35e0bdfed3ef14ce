site_name: hbvm-jax
theme:
  name: material
  font: false
nav:
  - index.md
  - gallery.md
  - method.md
  - splitting.md
  - equations.md
  - spaces.md
  - fields.md
  - ground-states.md
  - stability.md
  - events.md
  - impacts.md
  - constraints.md
  - invariants.md
  - examples.md
  - choosing.md
  - accuracy.md
  - gradients.md
  - sweeps.md
  - large-runs.md
  - results.md
  - command-line.md
  - migrating.md
  - failures.md
  - performance.md
  - paper.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
validation:
  anchors: warn
  omitted_files: warn

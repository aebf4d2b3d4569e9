site_name: jrto
theme: readthedocs
nav:
  - index.md
  - own-plant.md
  - models.md
  - methods.md
  - own-method.md
  - networks.md
  - tennessee-eastman.md
  - sweeps.md
  - native.md
  - scaling.md
  - gradients.md
  - autopilot.md
  - units.md
  - rules.md
  - logs.md
  - steady.md
  - live.md
  - report.md
  - journal.md
  - troubleshooting.md
  - performance.md
  - thesis.md
  - architecture.md
  - api.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The package as installed: see `make docs`.
          paths: [build/unpacked]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

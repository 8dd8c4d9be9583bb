site_name: gapless
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/types]
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            filters: ["!^_", "!^model_"]
nav:
  - index.md
  - Learn:
      - first-experiment.md
      - pumping.md
      - preparing-a-plate.md
      - bringing-up.md
  - Do:
      - operating.md
      - acquisition.md
      - processing.md
      - calibration.md
      - tracking.md
      - videos.md
      - reviewing.md
      - comparing.md
      - hardware.md
      - gpu.md
      - clusters.md
      - simulation.md
      - designing-optics.md
  - Look up:
      - troubleshooting.md
      - glossary.md
      - behaviour.md
      - instruments.md
      - formats.md
      - python.md
      - reference.md
  - Understand:
      - background.md
      - reconstruction.md
      - performance.md
      - paper.md
      - architecture.md

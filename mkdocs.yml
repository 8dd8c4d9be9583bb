site_name: gapless
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - first-experiment.md
  - At the microscope:
      - operating.md
      - acquisition.md
      - hardware.md
  - Afterwards:
      - processing.md
      - calibration.md
      - reconstruction.md
      - tracking.md
      - reviewing.md
      - gpu.md
      - clusters.md
  - Optics:
      - instruments.md
      - simulation.md
      - designing-optics.md
      - paper.md
  - Reference:
      - formats.md
      - python.md
      - performance.md
      - architecture.md

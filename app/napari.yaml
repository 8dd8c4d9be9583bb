name: gapless
display_name: gapless
categories: [Acquisition, Image Processing, IO, Measurement]
contributions:
  commands:
    - id: gapless.read
      title: Open a recording, a reconstruction or results
      python_name: gapless.app.plugin:get_reader
    - id: gapless.panel
      title: Operate, preview and review
      python_name: gapless.app.gui.panel:Panel
    - id: gapless.worms
      title: Simulate and reconstruct worms
      python_name: gapless.app.plugin.sample:worms
  readers:
    - command: gapless.read
      accepts_directories: true
      filename_patterns: ["*.zarr", "*.nc"]
  widgets:
    - command: gapless.panel
      display_name: Operate, preview and review
  sample_data:
    - command: gapless.worms
      key: worms
      display_name: Simulated worms

# `mkdocs build` writes the manual to build/manual. It needs the extra `docs`.
site_name: Canopy
site_dir: build/manual
strict: true
use_directory_urls: false  # So that the site also opens from a folder, with no server.

theme:
  name: material
  font: false
  palette:
    primary: teal
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [scripts/manual/site.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}  # tests/test_docstrings.py checks them.
            extensions: ["scripts/manual/site.py:ListedSettings"]
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature: false
            show_source: false

markdown_extensions:
  - pymdownx.superfences
  - toc:
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As GitHub's.

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - About Canopy: index.md
      - Tutorial: tutorial.md
      - The words that we use: glossary.md
  - Jobs:
      - Savanna from lidar: jobs/savanna.md
      - Conifers from an image: jobs/conifers.md
      - Flight lines to species: jobs/species.md
      - Edit a map: jobs/editing.md
      - Train on your forest: jobs/training.md
      - Estimate from field plots: jobs/estimates.md
      - Measure change: jobs/change.md
  - Getting a good map:
      - verdict.md
      - doubts.md
      - choosing.md
      - evaluation.md
      - calibration.md
      - training.md
      - editing.md
      - surveys.md
  - From trees to an inventory:
      - inventory.md
      - correction.md
      - species.md
      - health.md
      - stands.md
      - estimate.md
      - change.md
      - clouds.md
      - report.md
  - Methods:
      - methods/defaults.md
      - methods/ground.md
      - methods/crowns-from-heights.md
      - methods/valley-following.md
      - methods/imagery.md
      - methods/alignment.md
      - accuracy.md
      - performance.md
  - Reference:
      - inputs.md
      - inputs-rasters-tables.md
      - outputs.md
      - reference/commands.md
      - settings.md
      - reference/settings.md
      - python.md
      - reference/python.md
      - lidr.md
      - architecture.md

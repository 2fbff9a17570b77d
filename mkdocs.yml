site_name: decentorch
site_description: Decentralized training for PyTorch
site_dir: build/site
exclude_docs: "*.py*"
use_directory_urls: false # The links then also work in a copy opened from disk.

nav:
  - Start:
      - index.md
      - decentorch run: run.md
      - internet.md
  - Wrapping the optimizer:
      - Tutorial: tutorial.md
      - dt.auto: auto.md
      - own-loop.md
      - frameworks.md
      - checkpoints.md
      - gpus.md
      - fsdp.md
      - trainer.md
  - Settings by hand:
      - choosing.md
      - low-bandwidth.md
      - asynchronous.md
      - open-network.md
      - topologies.md
  - Reference:
      - api.md
      - errors.md
      - benchmarks.md
      - glossary.md
      - development.md
  - Research:
      - algorithms.md
      - simulator.md
      - papers.md

# Each of these fails a build with --strict.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme's fonts would come from another host.
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/shared_options.py]
            members: false # What the manual lists is public, so api.md names each member.
            heading_level: 3
            group_by_category: false
            show_root_heading: true
            show_if_no_docstring: true
            show_source: false
            show_attribute_values: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_section_style: list

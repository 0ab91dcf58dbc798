site_name: hpcfield
site_description: Electric fields of transcranial magnetic stimulation for whole cohorts
strict: true
use_directory_urls: false # so that the pages open from the disk, without a server
exclude_docs: tools/
watch: [README.md, CONTRIBUTING.md]
extra_css: [site.css]

theme:
  name: material
  font: false # web fonts would be loaded from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks:
  - docs/tools/repository_files.py
  - docs/tools/reference.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false

nav:
  - Home: index.md
  - First steps:
      - tutorial.md
      - own-data.md
      - from-simnibs.md
  - Kinds of study:
      - stimulations.md
      - dosing.md
      - recordings.md
      - maps.md
      - targeting.md
      - uncertainty.md
      - group.md
      - atlases-and-networks.md
      - motor-maps.md
      - bases.md
      - arrays-and-neurons.md
      - currents.md
  - Ways to work:
      - studies.md
      - python.md
      - clusters.md
      - view.md
      - lab.md
      - troubleshooting.md
  - Inputs and results:
      - coordinates.md
      - inputs.md
      - coils.md
      - regions.md
      - results.md
      - stores.md
  - Methods:
      - solvers.md
      - bem.md
      - lu.md
      - validation.md
      - performance.md
      - methods.md
  - Reference:
      - commands.md
      - study-keys.md
      - api.md
      - glossary.md
  - Development:
      - contributing.md
      - architecture.md

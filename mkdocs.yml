site_name: bfi_flower
site_description: Regression across hospitals that cannot pool their patients
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

# The site must load nothing from other hosts, so highlighting is done when it is built.
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [theme/manual.css]
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/doctests.py]
            docstring_section_style: list
            filters: ["!^_", "!^model_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - glossary.md
  - Guides:
      - guides/coordinator.md
      - guides/steward.md
      - guides/trustee.md
      - guides/engineer.md
      - guides/from-r.md
  - Reference:
      - reference/study.md
      - reference/models.md
      - reference/plan.md
      - reference/follow-up.md
      - reference/report.md
      - reference/commands.md
      - reference/python.md
      - reference/tables.md
      - reference/site.md
      - reference/deployment.md
      - reference/flower.md
      - reference/formats.md
      - reference/upgrading.md
  - Methods:
      - methods/privacy.md
      - methods/disclosure.md
      - methods/trustee.md
      - methods/estimation.md
      - methods/uncertainty.md
      - methods/accuracy.md
      - methods/speed.md
  - Development:
      - contributing.md

site_name: diffopf
site_description: Risk-aware power dispatch as a PyTorch layer
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [scripts/docs_site.py]
watch: [README.md, CONTRIBUTING.md, diffopf]

# A page that is not listed here appears under "More".
nav:
  - Home: index.md
  - Tutorials:
      - first-steps.md
      - examples.md
      - tuning.md
      - training.md
  - How-to guides:
      - day.md
      - security.md
      - reserves.md
      - constraints.md
      - redispatch.md
      - two-stage.md
      - pytorch.md
      - gpu.md
  - Explanation:
      - model.md
      - solver.md
      - paper.md
      - rts-gmlc.md
      - performance.md
      - results.md
  - Reference:
      - layer.md
      - cli.md
      - studies.md
      - grids.md
      - pypsa-pandapower.md
      - series.md
      - reference.md
  - repository/CONTRIBUTING.md

not_in_nav: repository/

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docs_site.py:FieldComments]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's anchors, so that a link works there and here.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

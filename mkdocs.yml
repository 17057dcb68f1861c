site_name: subsetreg
site_description: Fast exact subset selection, with R's formulas and numbers.

theme:
  name: mkdocs

nav:
  - Start: index.md
  - From R: porting.md
  - Models:
      - Linear models: linear.md
      - Generalized linear models: generalized.md
      - Counts, survival, classes and groups: models.md
      - Multivariate criteria: multivariate.md
      - Forward selection and GAMs: forward.md
      - Using a result: results.md
      - After the search: after-the-search.md
      - scikit-learn: scikit-learn.md
  - Topics:
      - Formulas: formulas.md
      - Inputs and limits: inputs.md
      - Long searches: long-searches.md
      - Wide data: wide.md
      - Large data and clusters: large-data.md
      - Random numbers: random.md
      - Stored results: stored-results.md
      - Data sets and vignettes: datasets.md
  - Reference:
      - Functions: reference/functions.md
      - Results: reference/results.md
      - Data sets and estimators: reference/modules.md
  - Project:
      - Performance: performance.md
      - Architecture: architecture.md
      - Releasing: releasing.md

exclude_docs: /templates/

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false  # Parameters are documented in groups.
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

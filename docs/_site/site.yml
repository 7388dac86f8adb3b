site_name: diffrecon
site_description: Differentiable tomographic reconstruction on PyTorch
use_directory_urls: false  # so that the pages also open from disk
extra_css: [_site/style.css]

theme:
  variant: classic
  font: false  # or the site would need a network
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, search.highlight, toc.follow, toc.integrate]

markdown_extensions:
  - admonition
  - markup:Markup
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search: {separator: '[\s\-.,:()\[\]"`/=]+'}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [docstrings]
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_members_full_path: false
            show_source: false

nav:
  - Home: index.md
  - conventions.md
  - Recipes:
      - All recipes: recipes/index.md
      - recipes/own-training.md
      - recipes/one-scan.md
      - recipes/guided-pet.md
      - recipes/pet-activity.md
      - recipes/spect-activity.md
      - recipes/spect.md
      - recipes/learned-mri.md
      - recipes/diffusion.md
      - recipes/motion.md
      - recipes/calibration.md
      - recipes/other-libraries.md
      - recipes/several-devices.md
  - Scanners: [ct.md, pet.md, spect.md, mri.md, dynamic.md, operators.md]
  - Reconstructing: [reconstruct.md, methods.md, general.md, files.md, command-line.md]
  - Learning: [priors.md, training.md, models.md, devices.md]
  - Extending: extending.md
  - coming-from.md
  - changelog.md
  - Measurements: [benchmarks.md, results.md, performance.md]
  - Reference:
      - reference/index.md
      - reference/geometries.md
      - reference/operators.md
      - reference/solvers.md
      - reference/priors.md
      - reference/learning.md
      - reference/files.md
      - reference/formats.md
      - reference/preprocessing.md
      - reference/emission.md
      - reference/phantoms.md
      - reference/evaluation.md
      - reference/commands.md
  - Developing: [contributing.md, architecture.md]

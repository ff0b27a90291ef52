site_name: latent-envs
site_description: Safety filters for Gymnasium environments
strict: true
exclude_docs: |
  /tools/
not_in_nav: |
  /source/
hooks:
  - docs/tools/hooks.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Protect an environment:
          - Use a filter: filters.md
          - Filter with a copy of the simulator: rollout.md
          - Learn a filter that holds a balance: own-environment.md
          - Learn a filter for any environment: any-environment.md
          - Prove a filter from your equations: equations.md
          - Allow for real sensors: sensors.md
          - Learn from pictures or a history: pictures.md
      - Train a model:
          - Options of training: training.md
          - Train from logged runs: logged-data.md
      - Check a filter:
          - What a grade promises: grades.md
          - Count violations: benchmark.md
      - Use it in your project:
          - Train an agent behind a filter: rl.md
          - Run many environments at once: vector.md
          - Work with other libraries: other-libraries.md
  - Theory:
      - How a filter works: how-it-works.md
      - From a latent guarantee to a true one: theory.md
      - The two cars: two-car.md
      - The proved cartpole: proof.md
      - The paper's cartpole: paper-cartpole.md
      - The prover: prover.md
  - Reference:
      - Built-in environments: environments.md
      - The command line: reference/commands.md
      - Python:
          - reference/core.md
          - reference/wrappers.md
          - reference/vector-wrappers.md
          - reference/agents.md
          - reference/environments.md
          - reference/models.md
          - reference/control.md
          - reference/bounds.md
          - reference/prover.md
          - reference/errors.md
      - Model files: model-files.md
      - Speed: speed.md
      - Architecture: architecture.md
  - Glossary: glossary.md

# Nothing is fetched from another site: no web font, and no script for equations or search.
theme:
  name: material
  font: false
  icon:
    logo: material/shield-check
  palette:
    primary: teal
    accent: teal
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: true
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

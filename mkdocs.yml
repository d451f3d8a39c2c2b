site_name: scalespline
site_description: Smoothing splines and spatial mixed models for surveys too big for memory
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from its files

theme:
  name: material
  font: false  # The reader's own fonts are used, and nothing is fetched from elsewhere.
  palette: {primary: teal, accent: deep orange}
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site/site.css]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /examples/
  /gallery/

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}  # The hooks turn what it marks into MathML.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

hooks: [docs/site/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            line_length: 80
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Overview: index.md
  - Start:
      - getting-started.md
      - command.md
      - summary.md
      - gallery.md
      - choosing-a-term.md
      - coming-from-gmt-and-verde.md
      - Coming from R: coming-from-r.md
  - Models:
      - formulas.md
      - Fields at full resolution: field.md
      - The globe and coasts: field-domains.md
      - tiles.md
      - time.md
      - responses.md
      - families.md
      - measurements.md
      - constraints-and-areas.md
      - inference.md
      - What works together: combinations.md
  - Data and results:
      - input.md
      - maps.md
      - functionals.md
      - diagnostics.md
      - warnings.md
      - sklearn.md
      - scaling.md
  - Reference:
      - api.md
      - glossary.md
      - method.md
      - benchmarks.md
  - For maintainers:
      - contributing.md
      - architecture.md
      - formats.md

version: v2
lint:
  use:
    - STANDARD
  ignore_only:
    # A selector's enum numbers are its register codes, so 0 is a real choice.
    # Its field is optional, which is how "not given" is told apart.
    ENUM_ZERO_VALUE_SUFFIX:
      - crtbench/cxa1870s
      - crtbench/stv2162
      - crtbench/stv2216
      - crtbench/stv6888
breaking:
  use:
    - FILE

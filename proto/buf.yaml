version: v2
lint:
  use: [STANDARD]
  except:
    # The folder is the Python package, and the services are called what the docs call them.
    - PACKAGE_DIRECTORY_MATCH
    - SERVICE_SUFFIX
  ignore_only:
    # Those enums are Triton's, and clients read their values by name.
    ENUM_VALUE_PREFIX: [bacc_proto/inference.proto]
    ENUM_ZERO_VALUE_SUFFIX: [bacc_proto/inference.proto]
breaking:
  use: [FILE]

version: v2
plugins:
  - {local: [go, -C, ../../.ci/protoc, tool, protoc-gen-go], out: ., opt: paths=source_relative}
  - {local: [go, -C, ../../.ci/protoc, tool, protoc-gen-connect-go], out: ., opt: [paths=source_relative, simple]}

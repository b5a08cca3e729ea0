// Package version says which build this is.
package version

import (
	"runtime/debug"
	"strings"
)

// stamped is set by the linker in `make dist`.
var stamped string

// String returns the release's version, or else the module's as the Go tool recorded it.
func String() string {
	if stamped != "" {
		return stamped
	}
	info, ok := debug.ReadBuildInfo()
	if ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return "devel"
}

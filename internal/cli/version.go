package cli

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

type versionOptions struct {
	asJSON bool
}

func versionCommand() *cobra.Command {
	o := new(versionOptions)
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Args: noArgs, RunE: o.run}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *versionOptions) run(cmd *cobra.Command, _ []string) error {
	if o.asJSON {
		return printJSON(cmd, map[string]any{
			"version":      version.String(),
			"go":           runtime.Version(),
			"store_format": store.Format(),
		})
	}
	return printLinef(cmd, "vouchsafe %s (%s, %s/%s, store format %d)",
		version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH, store.Format())
}

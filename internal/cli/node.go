package cli

import (
	"fmt"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
)

func nodeCommand() *cobra.Command {
	return commandGroup("node", "See the nodes of a cluster", nodeListCommand(), nodeForgetCommand())
}

type nodeListOptions struct {
	asJSON bool
}

func nodeListCommand() *cobra.Command {
	o := new(nodeListOptions)
	cmd := &cobra.Command{Use: "list", Short: "List the nodes that have served", Args: noArgs, RunE: o.run}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *nodeListOptions) run(cmd *cobra.Command, _ []string) error {
	list, err := getJSON[operator.NodeList](cmd, "/nodes", nil)
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, list)
	}
	rows := [][]string{{"ID", "URL", "LIVE", "LAST HEARD", "VERSION"}}
	for _, n := range list.Nodes {
		rows = append(rows, []string{n.ID, n.URL, fmt.Sprint(n.Live), formatValue(n.Clock), n.Version})
	}
	return printTable(cmd, rows)
}

func nodeForgetCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "forget ID",
		Short: "Stop asking a node that is gone for its records",
		Args:  exactArgs(1),
		RunE:  runNodeForget,
	}
}

func runNodeForget(cmd *cobra.Command, args []string) error {
	return deletePath(cmd, "/nodes/"+url.PathEscape(args[0]))
}

package cli

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
)

// maxCollateralBatchSize is half the server's limit on a request's body.
const maxCollateralBatchSize = 1 << 20

// A collateralTarget is where collateral is kept: the server, or a folder that can also be given as --collateral.
type collateralTarget struct {
	// dir is empty for the server.
	dir string
}

func (t *collateralTarget) define(cmd *cobra.Command) {
	cmd.Flags().StringVar(&t.dir, "dir", "", "work on this `folder`, not on the server")
}

func (t *collateralTarget) openFolder(cmd *cobra.Command) (*attestation.Verifier, error) {
	return attestation.NewVerifier(attestation.Config{CollateralDirs: []string{t.dir}, Log: newLogger(cmd)})
}

func (t *collateralTarget) list(cmd *cobra.Command) ([]attestation.Collateral, error) {
	if t.dir == "" {
		list, err := getJSON[operator.CollateralList](cmd, "/collateral", nil)
		return list.Collateral, err
	}
	verifier, err := t.openFolder(cmd)
	if err != nil {
		return nil, err
	}
	return verifier.Collateral(cmd.Context())
}

// namesToRefresh returns the names of all items except the valid VCEKs (AMD's chip certificates), which do not change.
func (t *collateralTarget) namesToRefresh(cmd *cobra.Command) ([]string, error) {
	items, err := t.list(cmd)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, item := range items {
		isVCEK := strings.HasPrefix(item.Name, "amd/vcek/")
		if !isVCEK || isMissingOrExpired(item) {
			names = append(names, item.Name)
		}
	}
	return names, nil
}

// put imports the items that have content.
func (t *collateralTarget) put(cmd *cobra.Command, items []attestation.Collateral) error {
	items = itemsWithContent(items)
	if t.dir != "" {
		return t.putInFolder(cmd, items)
	}
	for len(items) > 0 {
		batch := firstBatch(items)
		if err := postJSON(cmd, "/collateral", operator.CollateralList{Collateral: batch}, nil); err != nil {
			return err
		}
		items = items[len(batch):]
	}
	return nil
}

func itemsWithContent(items []attestation.Collateral) []attestation.Collateral {
	return slices.DeleteFunc(slices.Clone(items), func(item attestation.Collateral) bool { return item.PEM == "" })
}

// firstBatch returns as many items as fit in one request, and at least one.
func firstBatch(items []attestation.Collateral) []attestation.Collateral {
	size := 0
	for i, item := range items {
		size += len(item.PEM)
		if i > 0 && size >= maxCollateralBatchSize {
			return items[:i]
		}
	}
	return items
}

// putInFolder writes the newer of each item and what the folder has, so that an import cannot roll collateral back.
func (t *collateralTarget) putInFolder(cmd *cobra.Command, items []attestation.Collateral) error {
	if err := os.MkdirAll(t.dir, 0o755); err != nil {
		return err
	}
	if len(items) == 0 {
		return nil
	}
	verifier, err := t.openFolder(cmd)
	if err != nil {
		return err
	}
	imported := map[string][]byte{}
	for _, item := range items {
		imported[item.Name] = []byte(item.PEM)
	}
	newest, err := importCollateral(cmd.Context(), verifier, imported)
	if err != nil {
		return err
	}
	for _, item := range newest {
		if imported[item.Name] == nil {
			continue
		}
		fileName := strings.ReplaceAll(item.Name, "/", "_") + ".pem"
		if err := writePublicFile(filepath.Join(t.dir, fileName), []byte(item.PEM)); err != nil {
			return err
		}
	}
	return nil
}

package cli

import (
	"cmp"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

// A collateralPlace is the server, or a folder that also serves as --collateral.
type collateralPlace struct {
	cmd *cobra.Command
	dir string
}

func newCollateralPlace(cmd *cobra.Command) *collateralPlace {
	p := &collateralPlace{cmd: cmd}
	cmd.Flags().StringVar(&p.dir, "dir", "", "work on this `folder`, not on the server")
	return p
}

func (p *collateralPlace) folder() (*attestation.Verifier, error) {
	return attestation.NewVerifier(attestation.Config{CollateralDirs: []string{p.dir}, Log: logger(p.cmd)})
}

func (p *collateralPlace) list() ([]attestation.Collateral, error) {
	if p.dir == "" {
		var list operator.CollateralList
		err := call(p.cmd, apiclient.Call{Method: http.MethodGet, Path: "/collateral", Into: &list})
		return list.Collateral, err
	}
	verifier, err := p.folder()
	if err != nil {
		return nil, err
	}
	return verifier.Collateral(p.cmd.Context())
}

// due returns the names of all but the VCEKs that are valid, which do not change.
func (p *collateralPlace) due() (names []string, err error) {
	items, err := p.list()
	for _, item := range items {
		if !strings.HasPrefix(item.Name, "amd/vcek/") || time.Now().After(item.ExpiresAt) {
			names = append(names, item.Name)
		}
	}
	return names, err
}

// put imports the items that are held.
func (p *collateralPlace) put(items []attestation.Collateral) error {
	items = slices.DeleteFunc(slices.Clone(items), func(item attestation.Collateral) bool { return item.PEM == "" })
	if p.dir != "" {
		return p.putInFolder(items)
	}
	for len(items) > 0 {
		const batchSize = 1 << 20 // half the limit on a body
		count := 0
		for size := 0; count < len(items) && (count == 0 || size+len(items[count].PEM) < batchSize); count++ {
			size += len(items[count].PEM)
		}
		if err := call(p.cmd, apiclient.Call{Method: http.MethodPost, Path: "/collateral", Body: operator.CollateralList{Collateral: items[:count]}}); err != nil {
			return err
		}
		items = items[count:]
	}
	return nil
}

// putInFolder writes the newer of each item and what the folder has.
func (p *collateralPlace) putInFolder(items []attestation.Collateral) error {
	if err := os.MkdirAll(p.dir, 0o755); err != nil || len(items) == 0 {
		return err
	}
	verifier, err := p.folder()
	if err != nil {
		return err
	}
	files := map[string][]byte{}
	for _, item := range items {
		files[item.Name] = []byte(item.PEM)
	}
	if _, err := verifier.ImportCollateral(p.cmd.Context(), files); err != nil {
		return err
	}
	newest, err := verifier.Collateral(p.cmd.Context())
	for _, item := range newest {
		if path := filepath.Join(p.dir, strings.ReplaceAll(item.Name, "/", "_")+".pem"); files[item.Name] != nil && err == nil {
			err = cmp.Or(durable.WriteFile(path, []byte(item.PEM)), os.Chmod(path, 0o644)) // it is public, and the server may be another user
		}
	}
	return err
}

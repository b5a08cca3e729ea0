package demo

import (
	"context"
	"crypto/sha512"
	"fmt"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

const (
	keyPath = "acme/key/model"
	keyARN  = "arn:trustee::acme:kbs/key/model"
)

type (
	object = map[string]any
	digest = [sha512.Size384]byte
)

var (
	goodImage    = sha512.Sum384([]byte("inference image"))
	changedImage = sha512.Sum384([]byte("inference image, changed"))
	goodKernel   = sha512.Sum384([]byte("kernel 6.12"))
	newKernel    = sha512.Sum384([]byte("kernel 6.13"))
)

func (d *demo) createObjects(ctx context.Context) error {
	d.linef("Vouchsafe is at %s, and a key broker at %s.", d.serverURL, d.brokerURL)
	d.linef("The role \"inference\" trusts approved(\"inference\"), and may get %s.", keyARN)
	objects := []struct {
		path string
		body object
	}{
		{path: "/accounts", body: object{"id": "acme"}},
		{path: "/principals", body: object{"id": "acme-vm", "account_id": "acme", "principal_type": "runtime"}},
		{path: "/resources", body: object{"arn": keyARN, "tags": object{"tier": "model"}}},
		{path: "/reference-sets", body: referenceSet(goodKernel)},
		{path: "/roles", body: role("inference", `approved("inference")`, []string{"simulated"})},
	}
	for _, o := range objects {
		if err := d.create(ctx, o.path, o.body); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) create(ctx context.Context, path string, body object) error {
	return d.admin.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: path, Body: body})
}

// referenceSet approves the good image: on SNP, and on TDX with the given kernel.
func referenceSet(kernel digest) object {
	image := fmt.Sprintf("%x", goodImage)
	snpClaims := object{"tee_type": "SNP", "measurement": image}
	tdxClaims := object{"tee_type": "TDX", "measurement": image, "tdx.rtmr1": fmt.Sprintf("%x", kernel)}
	return object{
		"id":         "inference",
		"account_id": "acme",
		"releases": []object{
			{"name": "snp-1", "claims": snpClaims},
			{"name": "tdx-1", "claims": tdxClaims},
		},
	}
}

// role returns a role that may get the model key.
func role(id, trustPolicy string, acceptedRisks any) object {
	allowModelKeys := object{
		"effect":  "Allow",
		"actions": []string{kbshook.GetKey},
		"when":    `resource.tags.tier == "model"`,
	}
	return object{
		"id":            id,
		"account_id":    "acme",
		"accept_risks":  acceptedRisks,
		"trust_policy":  trustPolicy,
		"access_policy": object{"statements": []object{allowModelKeys}},
	}
}

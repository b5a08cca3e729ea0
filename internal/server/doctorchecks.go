package server

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// These say when the doctor speaks up.
const (
	day = 24 * time.Hour

	certificateExpiryWarning = 14 * day
	collateralExpiryWarning  = 3 * day
	maxSigningKeyAge         = 365 * day
	maxClockSkew             = 30 * time.Second
)

func (d *doctor) checkConfiguration() {
	if err := d.config.CheckServing(); err != nil {
		d.fault(err)
	}
	d.checkIdentityProviders()
	if d.config.Server.Dev {
		d.warnf("development mode trusts the simulator; switch it off in production")
	}
	d.checkCertificate()
	d.checkVerifierSettings()
}

func (d *doctor) checkIdentityProviders() {
	providers, err := d.config.Providers()
	if err != nil {
		d.fault(err)
		return
	}
	// The service is made only to validate the providers, so its key seals nothing.
	const dataKeyBytes = 32
	settings := signin.Config{DataKey: make([]byte, dataKeyBytes), Providers: providers, Now: d.now, Log: d.log}
	if _, err := signin.New(settings); err != nil {
		d.fault(err)
	}
}

func (d *doctor) checkCertificate() {
	if d.config.Server.TLSCertFile == "" {
		return
	}
	pair, err := textfile.KeyPair(d.config.Server.TLSCertFile, d.config.Server.TLSKeyFile)
	if err != nil {
		d.fault(err)
		return
	}
	const remedy = "renew it, and send the server SIGHUP"
	d.checkExpiry("the TLS certificate", pair.Leaf.NotAfter, certificateExpiryWarning, remedy)
}

func (d *doctor) checkVerifierSettings() {
	settings, err := d.config.Verifier()
	if err != nil {
		d.fault(err)
		return
	}
	settings.Now = d.now
	settings.Log = d.log
	if _, err := attestation.NewVerifier(settings); err != nil {
		d.fault(err)
		return
	}
	d.verifierSettings = &settings
}

func (d *doctor) checkExpiry(what string, expiry time.Time, warnWithin time.Duration, remedy string) {
	left := expiry.Sub(d.now())
	switch {
	case left <= 0:
		d.faultf("%s expired on %s; %s", what, expiry.Format(time.DateOnly), remedy)
	case left < warnWithin:
		d.warnf("%s expires on %s; %s", what, expiry.Format(time.DateOnly), remedy)
	}
}

func (d *doctor) checkStore(ctx context.Context) {
	err := d.openStore(ctx, mustExist)
	switch {
	case errors.Is(err, errNoDatabase):
		d.warnf("%s has no database yet; 'vouchsafe serve' makes it", d.config.Server.DataDir)
	case errors.Is(err, bolt.ErrLocked):
		d.locked = true
		d.askRunningServer()
	case err != nil:
		d.fault(err)
	default:
		d.checkOpenStore(ctx)
	}
}

func (d *doctor) askRunningServer() {
	var err error
	d.runningKeys, d.runningCollateral, err = d.running.KeysAndCollateral()
	if err != nil {
		d.warnf("a server has the database, so its keys and collateral were not checked; "+
			"set VOUCHSAFE_URL and VOUCHSAFE_API_KEY to ask it (%v)", err)
	}
}

func (d *doctor) checkOpenStore(ctx context.Context) {
	readable := d.checkStoreFormat(ctx)
	if !readable {
		// This keeps the later checks from reading it.
		d.store = nil
		return
	}
	nodes, err := cluster.Nodes(ctx, d.store)
	if err != nil {
		d.fault(err)
		return
	}
	for _, node := range nodes {
		if !node.Live {
			d.warnf("node %s at %s is not running, so its records are out of reach; "+
				"start it, or 'vouchsafe node forget %s'", node.ID, node.URL, node.ID)
		}
	}
}

func (d *doctor) checkStoreFormat(ctx context.Context) (readable bool) {
	format, err := d.store.Get(ctx, store.FormatKey)
	if err != nil {
		d.fault(err)
		return false
	}
	if format.Revision == 0 {
		d.warnf("it is empty; 'vouchsafe serve' sets it up")
		return false
	}
	if err := store.CheckFormat(string(format.Value)); err != nil {
		d.fault(err)
		return false
	}
	return true
}

// checkClock compares the clock with the store's last change and with the other nodes. It asks no time server.
func (d *doctor) checkClock(ctx context.Context) {
	const remedy = "run NTP on each node"
	if d.store == nil {
		d.okf("it is %s; with no store at hand, there is nothing to compare that with",
			d.now().UTC().Format(time.RFC3339))
		return
	}
	lastChange, err := directory.LastChange(ctx, d.store)
	switch {
	case err != nil:
		d.fault(err)
	case lastChange.Sub(d.now()) > maxClockSkew:
		d.faultf("it is before the store's last change, at %s; %s", lastChange.UTC().Format(time.RFC3339), remedy)
	}
	nodes, _ := cluster.Nodes(ctx, d.store) // checkOpenStore has reported the error.
	for _, node := range nodes {
		skew := d.now().Sub(node.Clock).Abs()
		if node.Live && skew > maxClockSkew {
			d.faultf("it is about %v from that of node %s, so tokens and nonces will seem early or late; %s",
				skew.Round(time.Second), node.ID, remedy)
		}
	}
}

func (d *doctor) checkKeys(ctx context.Context) {
	keys := d.runningKeys
	master, err := d.config.Master()
	if err == nil && d.store != nil {
		keys, err = d.listStoredKeys(ctx, master)
	}
	if err != nil {
		d.fault(err)
	}
	d.checkKeyFiles(master)
	for _, key := range keys {
		if key.State == "signing" && d.now().Sub(key.SignsFrom) > maxSigningKeyAge {
			d.warnf("the key %s has signed for over a year; 'vouchsafe keys rotate'", key.ID)
			break
		}
	}
}

func (d *doctor) listStoredKeys(ctx context.Context, master keyring.Master) ([]keyring.Key, error) {
	ring, err := keyring.Open(ctx, d.store, keyring.Options{Master: master, Now: d.now})
	if err != nil {
		return nil, err
	}
	return ring.List(ctx)
}

func (d *doctor) checkKeyFiles(master keyring.Master) {
	const worldReadable = 0o004
	for _, file := range []string{master.File, d.path(RootKeyFile), d.config.Server.TLSKeyFile} {
		info, err := os.Stat(file)
		if err == nil && info.Mode()&worldReadable != 0 {
			d.warnf("anyone who can reach %s can read it; chmod 600", file)
		}
	}
	usesDefaultFile := master.MayCreate && master.Passphrase == ""
	_, err := os.Stat(d.path(MasterKeyFile))
	if err == nil && usesDefaultFile {
		d.warnf("the master key is in the data folder, so a copy of that folder gives everything away; " +
			"move it, and set crypto.master_key_file")
	}
}

func (d *doctor) checkCollateral(ctx context.Context) {
	if d.verifierSettings == nil {
		d.warnf("it cannot be checked until the configuration is mended")
		return
	}
	if len(d.verifierSettings.MinimumTCB) == 0 {
		d.warnf("no SNP product has a minimum TCB, so SNP guests are tcb-unchecked; " +
			"set attestation.snp.minimum_tcb if you have any")
	}
	items, err := d.listCollateral(ctx)
	if err != nil {
		d.fault(err)
	}
	const remedy = "'vouchsafe collateral fetch', or import it"
	for _, item := range items {
		if item.ExpiresAt.IsZero() {
			d.faultf("%s is needed and missing; %s", item.Name, remedy)
			continue
		}
		d.checkExpiry(item.Name, item.ExpiresAt, collateralExpiryWarning, remedy)
	}
}

// listCollateral returns what the running server has listed, or else what is in the files and the store.
func (d *doctor) listCollateral(ctx context.Context) ([]attestation.Collateral, error) {
	if d.runningCollateral != nil {
		return d.runningCollateral, nil
	}
	// The doctor calls neither the vendors nor the issuers.
	settings := *d.verifierSettings
	settings.Fetching = nil
	settings.Issuers = nil
	if d.store != nil {
		settings.Cache = operator.CollateralCache{Store: d.store}
	}
	verifier, err := attestation.NewVerifier(settings)
	if err != nil {
		return nil, err
	}
	return verifier.Collateral(ctx)
}

func (d *doctor) checkQuotas() {
	if d.survey == nil {
		d.okf("with no objects at hand, there is nothing to compare them with")
		return
	}
	quotas := d.config.Quotas
	for _, account := range slices.Sorted(maps.Keys(quotas.Accounts)) {
		if !d.survey.HasAccount(account) {
			d.warnf("quotas.accounts has %q, and there is no such account; "+
				"correct the id, or remove its table", account)
		}
	}
	for _, excess := range d.survey.OverQuota(quotas.For) {
		d.warnf("%s; it can add no more until it deletes some, or you raise the quota", excess)
	}
}

package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// How a check went.
const (
	Sound    = "ok"
	Doubtful = "warning"
	Faulty   = "fault"
)

// A Finding is the outcome of one check, and what to do about it.
type Finding struct {
	Area    string `json:"area"`
	Level   string `json:"level"`
	Finding string `json:"finding"`
	// Object is set if the finding is about a stored object.
	Object *iam.Location `json:"object,omitzero"`
}

// Running asks the server that has the database for what the doctor would have read there.
type Running struct {
	// KeysAndCollateral lists those.
	KeysAndCollateral func() ([]keyring.Key, []attestation.Collateral, error)
	// Backup writes a backup. Every release has that route, so this also works before an upgrade.
	Backup func(io.Writer) error
}

type doctor struct {
	*Server
	findings []Finding
	area     string
	// locked is set if a running server has the database.
	locked bool
	// survey has the stored objects, once they have all been read.
	survey *iam.Survey
}

func (d *doctor) say(level, format string, args ...any) {
	d.findings = append(d.findings, Finding{Area: d.area, Level: level, Finding: fmt.Sprintf(format, args...)})
}

// faulty reports an error, if there is one.
func (d *doctor) faulty(err error) bool {
	if err != nil {
		d.say(Faulty, "%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return err != nil
}

func (d *doctor) check(area string, look func()) {
	d.area = area
	before := len(d.findings)
	if look(); len(d.findings) == before {
		d.say(Sound, "nothing to mend")
	}
}

// Doctor looks an installation over. It changes nothing, and calls nobody but the store and the running server.
func Doctor(ctx context.Context, c *config.Config, now func() time.Time, running Running) []Finding {
	d := &doctor{Server: &Server{config: c, now: now, log: slog.New(slog.DiscardHandler)}}
	defer func() { _ = d.Stop() }() // it has only read
	var settings *attestation.Config
	d.check("configuration", func() { settings = d.configuration() })
	var keys []keyring.Key
	var collateral []attestation.Collateral
	d.check("store", func() {
		switch err := d.openStore(ctx, false); {
		case errors.Is(err, errNoDatabase):
			d.say(Doubtful, "%s has no database yet; 'vouchsafe serve' makes it", c.Server.DataDir)
		case errors.Is(err, bolt.ErrLocked):
			d.locked = true
			keys, collateral, err = running.KeysAndCollateral()
			if err != nil {
				d.say(Doubtful, "a server has the database, so its keys and collateral were not checked; set VOUCHSAFE_URL and VOUCHSAFE_API_KEY to ask it (%v)", err)
			}
		case !d.faulty(err):
			d.storeItself(ctx)
		}
	})
	d.check("clock", func() { d.clock(ctx) })
	d.check("keys", func() { d.secrets(ctx, keys) })
	d.check("collateral", func() { d.collateral(ctx, settings, collateral) })
	d.check("upgrade", func() { d.upgrade(ctx, running) })
	d.check("quotas", d.quotas)
	return d.findings
}

func (d *doctor) quotas() {
	if d.survey == nil {
		d.say(Sound, "with no objects at hand, there is nothing to compare them with")
		return
	}
	quotas := d.config.Quotas
	for _, account := range slices.Sorted(maps.Keys(quotas.Accounts)) {
		if !d.survey.HasAccount(account) {
			d.say(Doubtful, "quotas.accounts has %q, and there is no such account; correct the id, or remove its table", account)
		}
	}
	for _, excess := range d.survey.OverQuota(quotas.For) {
		d.say(Doubtful, "%s; it can add no more until it deletes some, or you raise the quota", excess)
	}
}

func (d *doctor) configuration() *attestation.Config {
	c := d.config
	d.faulty(c.CheckServing())
	providers, err := c.Providers()
	if err == nil {
		_, err = signin.New(signin.Config{DataKey: make([]byte, 32), Providers: providers, Now: d.now, Log: d.log})
	}
	d.faulty(err)
	if c.Server.Dev {
		d.say(Doubtful, "development mode trusts the simulator; switch it off in production")
	}
	if c.Server.TLSCertFile != "" {
		if pair, err := textfile.KeyPair(c.Server.TLSCertFile, c.Server.TLSKeyFile); !d.faulty(err) {
			d.expiring("the TLS certificate", pair.Leaf.NotAfter, 14*24*time.Hour, "renew it, and send the server SIGHUP")
		}
	}
	settings, err := c.Verifier()
	if d.faulty(err) {
		return nil
	}
	settings.Now, settings.Log = d.now, d.log
	if _, err := attestation.NewVerifier(settings); d.faulty(err) {
		return nil
	}
	return &settings
}

func (d *doctor) expiring(what string, at time.Time, warning time.Duration, mend string) {
	if left := at.Sub(d.now()); left <= 0 {
		d.say(Faulty, "%s expired on %s; %s", what, at.Format(time.DateOnly), mend)
	} else if left < warning {
		d.say(Doubtful, "%s expires on %s; %s", what, at.Format(time.DateOnly), mend)
	}
}

func (d *doctor) storeItself(ctx context.Context) {
	format, err := d.store.Get(ctx, store.FormatKey)
	if err == nil && format.Revision == 0 {
		d.say(Doubtful, "it is empty; 'vouchsafe serve' sets it up")
	} else if err == nil {
		err = store.CheckFormat(string(format.Value))
	}
	if d.faulty(err) || format.Revision == 0 {
		d.store = nil
		return
	}
	nodes, err := cluster.Nodes(ctx, d.store)
	d.faulty(err)
	for _, node := range nodes {
		if !node.Live {
			d.say(Doubtful, "node %s at %s is not running, so its records are out of reach; start it, or 'vouchsafe node forget %[1]s'", node.ID, node.URL)
		}
	}
}

// clock has only the cluster and the store's past to go by.
func (d *doctor) clock(ctx context.Context) {
	const mend, slack = "run NTP on each node", 30 * time.Second
	if d.store == nil {
		d.say(Sound, "it is %s; with no store at hand, there is nothing to compare that with", d.now().UTC().Format(time.RFC3339))
		return
	}
	if last, err := iam.LastChange(ctx, d.store); !d.faulty(err) && last.Sub(d.now()) > slack {
		d.say(Faulty, "it is before the store's last change, at %s; %s", last.UTC().Format(time.RFC3339), mend)
	}
	nodes, _ := cluster.Nodes(ctx, d.store) // the store's check has reported that
	for _, node := range nodes {
		if apart := d.now().Sub(node.Clock).Abs(); node.Live && apart > slack {
			d.say(Faulty, "it is about %v from that of node %s, so tokens and nonces will seem early or late; %s", apart.Round(time.Second), node.ID, mend)
		}
	}
}

func (d *doctor) secrets(ctx context.Context, keys []keyring.Key) {
	master, err := d.config.Master()
	if !d.faulty(err) && d.store != nil {
		ring, err := keyring.Open(ctx, d.store, keyring.Options{Master: master, Now: d.now})
		if !d.faulty(err) {
			keys, err = ring.List(ctx)
			d.faulty(err)
		}
	}
	for _, path := range []string{master.File, d.path(RootKeyFile), d.config.Server.TLSKeyFile} {
		if info, err := os.Stat(path); err == nil && info.Mode()&0o004 != 0 {
			d.say(Doubtful, "anyone who can reach %s can read it; chmod 600", path)
		}
	}
	if _, err := os.Stat(d.path(MasterKeyFile)); err == nil && master.MayCreate && master.Passphrase == "" {
		d.say(Doubtful, "the master key is in the data folder, so a copy of that folder gives everything away; move it, and set crypto.master_key_file")
	}
	if i := slices.IndexFunc(keys, func(k keyring.Key) bool { return k.State == "signing" && d.now().Sub(k.SignsFrom) > 365*24*time.Hour }); i >= 0 {
		d.say(Doubtful, "the key %s has signed for over a year; 'vouchsafe keys rotate'", keys[i].ID)
	}
}

func (d *doctor) collateral(ctx context.Context, settings *attestation.Config, items []attestation.Collateral) {
	if settings == nil {
		d.say(Doubtful, "it cannot be checked until the configuration is mended")
		return
	}
	if len(settings.MinimumTCB) == 0 {
		d.say(Doubtful, "no SNP product has a minimum TCB, so SNP guests are tcb-unchecked; set attestation.snp.minimum_tcb if you have any")
	}
	if settings.Fetching = nil; d.store != nil {
		settings.Cache = operator.CollateralCache{Store: d.store}
	}
	if settings.Issuers = nil; items == nil {
		verifier, err := attestation.NewVerifier(*settings)
		if err == nil {
			items, err = verifier.Collateral(ctx)
		}
		d.faulty(err)
	}
	const mend = "'vouchsafe collateral fetch', or import it"
	for _, item := range items {
		if item.ExpiresAt.IsZero() {
			d.say(Faulty, "%s is needed and missing; %s", item.Name, mend)
		} else {
			d.expiring(item.Name, item.ExpiresAt, 3*24*time.Hour, mend)
		}
	}
}

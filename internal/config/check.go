package config

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
)

const (
	maxDefaultTTLSeconds = 86400
	minAuditRetention    = time.Hour
)

// CheckServing returns every reason why a server cannot run with these settings.
func (c *Config) CheckServing() error {
	return errors.Join(
		c.Listening().Check(),
		c.Store.Check(),
		c.Quotas.Check(),
		c.checkReservations(),
		c.checkMintRate(),
		c.checkDataDir(),
		c.checkVerifyAt(),
		c.checkLog(),
		checkOrigin("server.node_url", c.Server.NodeURL),
		c.checkDefaultTTL(),
		c.checkAudit(),
		c.checkSigningAlgorithm(),
		checkOrigin("server.public_url", c.Server.PublicURL),
		checkNetworks("server.trusted_proxies", c.Server.TrustedProxies),
		checkNetworks("server.asserting_proxies", c.Server.AssertingProxies),
		c.checkForward(),
	)
}

func (c *Config) checkMintRate() error {
	if c.Server.MintsPerSecond < 0 {
		return errors.New("server.mints_per_second must not be negative")
	}
	return nil
}

func (c *Config) checkDataDir() error {
	if c.Server.DataDir == "" {
		return errors.New("the data folder must have a name")
	}
	return nil
}

// checkVerifyAt keeps a production server from accepting expired evidence.
func (c *Config) checkVerifyAt() error {
	if !c.Attestation.VerifyAt.IsZero() && !c.Server.Dev {
		return errors.New("--verify-at makes expired evidence count, so it needs --dev")
	}
	return nil
}

func (c *Config) checkLog() error {
	var faults []error
	if c.Log.Format != "text" && c.Log.Format != "json" {
		faults = append(faults, errors.New(`log.format must be "text" or "json"`))
	}
	if _, err := c.logLevel(); err != nil {
		faults = append(faults, errors.New("log.level must be debug, info, warn or error"))
	}
	return errors.Join(faults...)
}

func (c *Config) checkDefaultTTL() error {
	if c.Crypto.DefaultTTLSeconds < 1 || c.Crypto.DefaultTTLSeconds > maxDefaultTTLSeconds {
		return fmt.Errorf("crypto.default_ttl_seconds must be from 1 to %d", maxDefaultTTLSeconds)
	}
	return nil
}

func (c *Config) checkAudit() error {
	var faults []error
	if c.Audit.Sync != "interval" && c.Audit.Sync != "always" {
		faults = append(faults, errors.New(`audit.sync must be "interval" or "always"`))
	}
	retention := c.Audit.Retention.Duration
	if retention != 0 && retention < minAuditRetention {
		faults = append(faults, errors.New(`audit.retention must be "1h" or more`))
	}
	return errors.Join(faults...)
}

func (c *Config) checkSigningAlgorithm() error {
	algorithms := []string{jose.ES256, jose.EdDSA, jose.RS256}
	if !slices.Contains(algorithms, c.Crypto.SigningAlgorithm) {
		return fmt.Errorf("crypto.signing_algorithm must be one of %v", algorithms)
	}
	return nil
}

func (c *Config) checkForward() error {
	_, err := gateway.Compile(c.Forward)
	return err
}

func checkOrigin(key, text string) error {
	if _, err := origin.Parse(text); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

func checkNetworks(key string, texts []string) error {
	_, err := Networks(key, texts)
	return err
}

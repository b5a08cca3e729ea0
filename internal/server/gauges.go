package server

import (
	"strings"
)

// noLabel is the label, and the key of the only value, of a gauge that has no label.
const noLabel = ""

// registerGauges adds the metrics that are read at each scrape rather than counted.
func (s *Server) registerGauges() {
	s.metrics.Gauge("ready", "Whether the server can decide.",
		noLabel, s.readyGauge)
	s.metrics.Gauge("staleness_seconds", "How long ago the store confirmed this node's view.",
		noLabel, s.stalenessGauge)
	s.metrics.Gauge("objects", "Objects that decisions can use.",
		"kind", s.directory.Counts)
	s.metrics.Gauge("cache_entries", "What need not be verified again.",
		"cache", s.cacheGauge)
	s.metrics.Gauge("collateral_expiry_timestamp_seconds",
		"When the first item of a kind expires; zero if one is needed and missing.",
		"kind", s.collateralExpiryGauge)
	s.metrics.Gauge("certificate_expiry_timestamp_seconds", "When the TLS certificate expires.",
		noLabel, s.certificateExpiryGauge)
}

func (s *Server) readyGauge() map[string]float64 {
	if s.ready() != nil {
		return map[string]float64{noLabel: 0}
	}
	return map[string]float64{noLabel: 1}
}

func (s *Server) stalenessGauge() map[string]float64 {
	return map[string]float64{noLabel: s.directory.Staleness().Seconds()}
}

func (s *Server) cacheGauge() map[string]float64 {
	status := s.verifier.Status()
	return map[string]float64{
		"tokens":        float64(s.service.CachedTokens()),
		"tdx_platforms": float64(status.TDXPlatforms),
		"snp_signers":   float64(status.SNPSigners),
	}
}

func (s *Server) collateralExpiryGauge() map[string]float64 {
	earliestByKind := map[string]float64{}
	for _, item := range s.verifier.Status().Collateral {
		kind := collateralKind(item.Name)
		// A missing item has the zero time, whose timestamp is negative.
		expiry := float64(max(item.ExpiresAt.Unix(), 0))
		earliest, seen := earliestByKind[kind]
		if !seen || expiry < earliest {
			earliestByKind[kind] = expiry
		}
	}
	return earliestByKind
}

// collateralKind returns the first two parts of a name, such as "amd/crl" for "amd/crl/Milan".
func collateralKind(name string) string {
	vendor, rest, _ := strings.Cut(name, "/")
	kind, _, _ := strings.Cut(rest, "/")
	return vendor + "/" + kind
}

func (s *Server) certificateExpiryGauge() map[string]float64 {
	expiry := s.listener.Expiry()
	if expiry.IsZero() {
		return nil
	}
	return map[string]float64{noLabel: float64(expiry.Unix())}
}

package server

import (
	"strings"
)

// watchGauges adds the metrics that are read rather than counted.
func (s *Server) watchGauges() {
	type values = map[string]float64
	s.metrics.Gauge("ready", "Whether the server can decide.", "", func() values {
		return values{"": map[bool]float64{true: 1}[s.ready() == nil]}
	})
	s.metrics.Gauge("staleness_seconds", "How long ago the store confirmed this node's view.", "", func() values {
		return values{"": s.directory.Staleness().Seconds()}
	})
	s.metrics.Gauge("objects", "Objects that decisions can use.", "kind", func() values { return s.directory.Counts() })
	s.metrics.Gauge("cache_entries", "What need not be verified again.", "cache", func() values {
		status := s.verifier.Status()
		return values{"tokens": float64(s.service.CachedTokens()), "tdx_platforms": float64(status.TDXPlatforms), "snp_signers": float64(status.SNPSigners)}
	})
	s.metrics.Gauge("collateral_expiry_timestamp_seconds", "When the first item of a kind expires; zero if one is needed and missing.", "kind", func() values {
		first := values{}
		for _, item := range s.verifier.Status().Collateral {
			kind, expiry := strings.Join(strings.SplitN(item.Name, "/", 3)[:2], "/"), float64(max(item.ExpiresAt.Unix(), 0))
			if earliest, seen := first[kind]; !seen || expiry < earliest {
				first[kind] = expiry
			}
		}
		return first
	})
	s.metrics.Gauge("certificate_expiry_timestamp_seconds", "When the TLS certificate expires.", "", func() values {
		if expiry := s.listener.Expiry(); !expiry.IsZero() {
			return values{"": float64(expiry.Unix())}
		}
		return nil
	})
}

// Package metrics tells Prometheus how the server runs.
//
// It guarantees that every label comes from a fixed set, so that no request can add a series or show a tenant's name.
package metrics

import (
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Metrics are those of one server. They are safe for concurrent use.
type Metrics struct {
	registry                         *prometheus.Registry
	handler                          http.Handler
	decisions, verifications, tokens *prometheus.CounterVec
	latency                          *prometheus.HistogramVec
	auditFailures                    prometheus.Counter
	evaluationsAllowed               prometheus.Counter
}

// New returns metrics that are all zero.
func New(version string) *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.handler = promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: 4})
	with := promauto.With(m.registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: "vouchsafe_" + name, Help: help}, labels)
	}
	m.decisions = counter("decisions_total", "Decisions, with the code of a denial as the reason.", "kind", "result", "reason")
	m.verifications = counter("verifications_total", "Attestation tokens that were verified or refused.", "source", "result")
	m.tokens = counter("tokens_issued_total", "Tokens that were issued.", "kind")
	m.auditFailures = counter("audit_failures_total", "Writes of the audit log that failed.").WithLabelValues()
	m.evaluationsAllowed = m.decisions.WithLabelValues(sts.KindEvaluate, "allow", "")
	m.latency = with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "vouchsafe_request_duration_seconds", Help: "The time to answer a request.", Buckets: []float64{.0001, .0005, .001, .005, .025, .1, .5, 2.5, 10},
	}, []string{"route", "status"})
	with.NewGauge(prometheus.GaugeOpts{Name: "vouchsafe_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version}}).Set(1)
	return m
}

// Handler serves them.
func (m *Metrics) Handler() http.Handler { return m.handler }

// Route returns what notes the answers of one route.
func (m *Metrics) Route(name string) func(status int, took time.Duration) {
	ok := sync.OnceValue(func() prometheus.Observer { return m.latency.WithLabelValues(name, "200") })
	return func(status int, took time.Duration) {
		if status == http.StatusOK {
			ok().Observe(took.Seconds())
		} else {
			m.latency.WithLabelValues(name, strconv.Itoa(status)).Observe(took.Seconds())
		}
	}
}

// Counting returns an auditor that counts what it passes on, so that the counts and the log cannot disagree.
func (m *Metrics) Counting(log sts.Auditor) sts.Auditor { return counting{m, log} }

type counting struct {
	*Metrics
	log sts.Auditor
}

func (c counting) Write(records ...*sts.Record) error {
	if err := c.log.Write(records...); err != nil {
		c.auditFailures.Inc()
		return err
	}
	for i, r := range records {
		if c.count(r); i > 0 {
			continue // a batch has one attestation
		}
		switch {
		case r.Code == api.AttestationInvalid:
			c.verifications.WithLabelValues("unknown", "invalid").Inc()
		case r.Shown != nil:
			c.verifications.WithLabelValues(r.Shown.Source, "valid").Inc()
		case r.Env != nil && r.Kind == sts.KindAssumeRole:
			c.verifications.WithLabelValues(r.Env.Source, "valid").Inc()
		}
	}
	return nil
}

func (m *Metrics) count(r *sts.Record) {
	switch {
	case r.Kind == sts.KindEvaluate && r.Allowed:
		m.evaluationsAllowed.Inc()
	case r.Kind == "change":
	case !r.Allowed:
		m.decisions.WithLabelValues(r.Kind, "deny", string(r.Code)).Inc()
	default:
		if m.decisions.WithLabelValues(r.Kind, "allow", "").Inc(); r.Kind != sts.KindAuthorize {
			m.tokens.WithLabelValues(r.Kind).Inc()
		}
	}
}

// Gauge adds values that are read at each scrape: one for each value of label, or without a label the one under "".
func (m *Metrics) Gauge(name, help, label string, read func() map[string]float64) {
	var labels []string
	if label != "" {
		labels = []string{label}
	}
	m.registry.MustRegister(gauge{prometheus.NewDesc("vouchsafe_"+name, help, labels, nil), len(labels), read})
}

type gauge struct {
	desc   *prometheus.Desc
	labels int
	read   func() map[string]float64
}

func (g gauge) Describe(to chan<- *prometheus.Desc) { to <- g.desc }

func (g gauge) Collect(to chan<- prometheus.Metric) {
	for label, value := range g.read() {
		to <- prometheus.MustNewConstMetric(g.desc, prometheus.GaugeValue, value, []string{label}[:g.labels]...)
	}
}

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

const (
	namePrefix = "vouchsafe_"
	// maxConcurrentScrapes bounds the work that callers of the endpoint can cause.
	maxConcurrentScrapes = 4
	// kindChange is the kind of an audit record that is about an object, and not a decision.
	kindChange = "change"
)

// latencyBuckets are in seconds.
var latencyBuckets = []float64{.0001, .0005, .001, .005, .025, .1, .5, 2.5, 10}

// Metrics are those of one server. They are safe for concurrent use.
type Metrics struct {
	registry *prometheus.Registry
	handler  http.Handler

	decisions     *prometheus.CounterVec
	verifications *prometheus.CounterVec
	tokens        *prometheus.CounterVec
	latency       *prometheus.HistogramVec
	auditFailures prometheus.Counter
	// evaluationsAllowed is the busiest series of decisions. Keeping it saves a lookup by labels.
	evaluationsAllowed prometheus.Counter
}

// New returns metrics that are all zero.
func New(version string) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector())
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(registry)
	newCounter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: namePrefix + name, Help: help}, labels)
	}

	m := &Metrics{registry: registry}
	m.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		DisableCompression:  true,
		MaxRequestsInFlight: maxConcurrentScrapes,
	})
	m.decisions = newCounter("decisions_total", "Decisions, with the code of a denial as the reason.",
		"kind", "result", "reason")
	m.evaluationsAllowed = m.decisions.WithLabelValues(sts.KindEvaluate, "allow", "")
	m.verifications = newCounter("verifications_total", "Attestation tokens that were verified or refused.",
		"source", "result")
	m.tokens = newCounter("tokens_issued_total", "Tokens that were issued.", "kind")
	m.auditFailures = newCounter("audit_failures_total", "Writes of the audit log that failed.").WithLabelValues()
	m.latency = factory.NewHistogramVec(prometheus.HistogramOpts{
		Name:    namePrefix + "request_duration_seconds",
		Help:    "The time to answer a request.",
		Buckets: latencyBuckets,
	}, []string{"route", "status"})
	buildInfo := factory.NewGauge(prometheus.GaugeOpts{
		Name:        namePrefix + "build_info",
		Help:        "Always 1.",
		ConstLabels: prometheus.Labels{"version": version},
	})
	buildInfo.Set(1)
	return m
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return m.handler
}

// Route returns a function that records each answer of one route.
func (m *Metrics) Route(name string) func(status int, took time.Duration) {
	// The usual series is looked up once, and only on first use so that an unused route has none.
	succeeded := sync.OnceValue(func() prometheus.Observer { return m.latency.WithLabelValues(name, "200") })
	return func(status int, took time.Duration) {
		if status == http.StatusOK {
			succeeded().Observe(took.Seconds())
			return
		}
		m.latency.WithLabelValues(name, strconv.Itoa(status)).Observe(took.Seconds())
	}
}

// Counting returns an auditor that counts the records which it passes on, so that the counts and the log
// cannot disagree.
func (m *Metrics) Counting(log sts.Auditor) sts.Auditor {
	return countingAuditor{metrics: m, log: log}
}

type countingAuditor struct {
	metrics *Metrics
	log     sts.Auditor
}

func (a countingAuditor) Write(records ...*sts.Record) error {
	if err := a.log.Write(records...); err != nil {
		a.metrics.auditFailures.Inc()
		return err
	}
	for _, r := range records {
		a.metrics.countDecision(r)
	}
	// The records of a batch share one attestation.
	if len(records) > 0 {
		a.metrics.countVerification(records[0])
	}
	return nil
}

func (m *Metrics) countDecision(r *sts.Record) {
	switch {
	case r.Kind == sts.KindEvaluate && r.Allowed:
		m.evaluationsAllowed.Inc()
	case r.Kind == kindChange:
		// A change is not a decision.
	case !r.Allowed:
		m.decisions.WithLabelValues(r.Kind, "deny", string(r.Code)).Inc()
	default:
		m.decisions.WithLabelValues(r.Kind, "allow", "").Inc()
		// Every other kind issues a token when it is allowed.
		if r.Kind != sts.KindAuthorize {
			m.tokens.WithLabelValues(r.Kind).Inc()
		}
	}
}

func (m *Metrics) countVerification(r *sts.Record) {
	switch {
	case r.Code == api.AttestationInvalid:
		m.verifications.WithLabelValues("unknown", "invalid").Inc()
	case r.Shown != nil:
		m.verifications.WithLabelValues(r.Shown.Source, "valid").Inc()
	case r.Env != nil && r.Kind == sts.KindAssumeRole:
		m.verifications.WithLabelValues(r.Env.Source, "valid").Inc()
	}
}

// Gauge adds a gauge that is read at each scrape. read returns a number for each value of the label.
// If label is "", it returns one number, under the key "".
func (m *Metrics) Gauge(name, help, label string, read func() map[string]float64) {
	var labels []string
	if label != "" {
		labels = []string{label}
	}
	m.registry.MustRegister(gauge{
		desc:     prometheus.NewDesc(namePrefix+name, help, labels, nil),
		hasLabel: label != "",
		read:     read,
	})
}

// A gauge implements [prometheus.Collector].
type gauge struct {
	desc     *prometheus.Desc
	hasLabel bool
	read     func() map[string]float64
}

func (g gauge) Describe(to chan<- *prometheus.Desc) {
	to <- g.desc
}

func (g gauge) Collect(to chan<- prometheus.Metric) {
	for labelValue, number := range g.read() {
		var labelValues []string
		if g.hasLabel {
			labelValues = []string{labelValue}
		}
		to <- prometheus.MustNewConstMetric(g.desc, prometheus.GaugeValue, number, labelValues...)
	}
}

package signing

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/agentroot/agentroot/protocol/api"
)

// Metrics count signatures, by the kind of signer.
type Metrics struct {
	Seconds *prometheus.HistogramVec
	Errors  *prometheus.CounterVec
}

// NewMetrics returns metrics at zero.
func NewMetrics() Metrics {
	m := Metrics{
		Seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "agentroot_signer_duration_seconds",
			Help: "Time of one signature.", Buckets: prometheus.ExponentialBuckets(25e-6, 4, 9)}, []string{"signer"}),
		Errors: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "agentroot_signer_errors_total",
			Help: "Signatures that failed."}, []string{"signer"}),
	}
	m.Errors.WithLabelValues(api.SignerSoftware) // a counter that starts at its first error shows no increase
	m.Errors.WithLabelValues(api.SignerPKCS11)
	return m
}

func (m Metrics) observe(signer string, took time.Duration, err error) {
	m.Seconds.WithLabelValues(signer).Observe(took.Seconds())
	if err != nil {
		m.Errors.WithLabelValues(signer).Inc()
	}
}

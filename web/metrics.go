package web

import (
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/agentroot/agentroot/registry"
)

type metrics struct {
	handler  http.Handler
	requests *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
	streams  prometheus.Gauge
}

func newMetrics(r *registry.Registry, version string) *metrics {
	m := &metrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "agentroot_http_requests_total",
			Help: "Requests answered."}, []string{"route", "status"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "agentroot_http_request_duration_seconds",
			Help: "Time to answer a request.", Buckets: prometheus.ExponentialBuckets(250e-6, 4, 8)}, []string{"route"}),
		streams: prometheus.NewGauge(prometheus.GaugeOpts{Name: "agentroot_revocation_streams", Help: "Open revocation streams."}),
	}
	build := prometheus.NewGauge(prometheus.GaugeOpts{Name: "agentroot_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version}})
	build.Set(1)
	all := prometheus.NewRegistry()
	all.MustRegister(m.requests, m.seconds, m.streams, build, r.Collector(),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.handler = promhttp.HandlerFor(all, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	return m
}

// observer returns the function that counts a route's requests. Labels are patterns, never what a client sent.
func (m *metrics) observer(route route) func(status int, took time.Duration) {
	name := route.method + " " + route.path
	seconds := m.seconds.WithLabelValues(name)
	var counters sync.Map // status → prometheus.Counter, which spares hashing the labels
	return func(status int, took time.Duration) {
		counter, ok := counters.Load(status)
		if !ok {
			counter = m.requests.WithLabelValues(name, strconv.Itoa(status))
			counters.Store(status, counter)
		}
		counter.(prometheus.Counter).Inc()
		seconds.Observe(took.Seconds())
	}
}

func (m *metrics) serve(c *call) error {
	m.handler.ServeHTTP(c.Response(), c.Request())
	return nil
}

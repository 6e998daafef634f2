// Package sqlcacheotel exports a cache's stats as OpenTelemetry metrics:
//
//	registration, err := sqlcacheotel.Register(otel.GetMeterProvider(), db, "shop", sqlcacheotel.Options{})
//	defer registration.Unregister()
//
// docs/metrics.md lists the metrics.
package sqlcacheotel

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/sqlcache-go/sqlcache/internal/metrics"
)

const scope = "github.com/sqlcache-go/sqlcache/sqlcache/sqlcacheotel"

// Options add metrics whose number of series grows with the program.
type Options struct {
	// Tables adds about ten series for each table that is read.
	Tables bool
	// Statements adds as many for each statement, of which a cache counts up to
	// 2,000. The attribute is its text, with a ? for each literal.
	Statements bool
}

// Register has provider observe the cache of db, until the registration is
// unregistered. Each series has name in its attribute "sqlcache.name", which
// must differ between the handles on one provider. Observing sends nothing to
// the database.
func Register(provider metric.MeterProvider, db *sql.DB, name string, opts Options) (metric.Registration, error) {
	if provider == nil {
		return nil, errors.New("sqlcacheotel: the provider is nil; otel.GetMeterProvider returns the global one")
	}
	source, err := metrics.NewSource(db, name, metrics.Options(opts))
	if err != nil {
		return nil, err
	}
	meter := provider.Meter(scope)
	instruments := make([]metric.Observable, len(source.Metrics))
	for i, m := range source.Metrics {
		if instruments[i], err = newInstrument(meter, &m); err != nil {
			return nil, fmt.Errorf("sqlcacheotel: %s: %w", m.OpenTelemetry(), err)
		}
	}
	return meter.RegisterCallback(func(_ context.Context, observer metric.Observer) error {
		for _, s := range source.Read() {
			m := &source.Metrics[s.Metric]
			attributes := []attribute.KeyValue{attribute.String(metrics.Handle.OpenTelemetry, source.Name)}
			for i, label := range m.Labels {
				attributes = append(attributes, attribute.String(label.OpenTelemetry, s.Labels[i]))
			}
			with := metric.WithAttributeSet(attribute.NewSet(attributes...))
			if m.Unit == metrics.Seconds {
				observer.ObserveFloat64(instruments[s.Metric].(metric.Float64Observable), s.Value, with)
			} else {
				observer.ObserveInt64(instruments[s.Metric].(metric.Int64Observable), int64(s.Value), with)
			}
		}
		return nil
	}, instruments...)
}

// newInstrument returns one that takes floats for seconds, and integers for all else.
func newInstrument(meter metric.Meter, m *metrics.Metric) (metric.Observable, error) {
	name, unit, help := m.OpenTelemetry(), metric.WithUnit(m.Unit), metric.WithDescription(m.Help)
	switch fractional := m.Unit == metrics.Seconds; {
	case fractional && m.Kind == metrics.Counter:
		return meter.Float64ObservableCounter(name, unit, help)
	case fractional:
		return meter.Float64ObservableGauge(name, unit, help)
	case m.Kind == metrics.Counter:
		return meter.Int64ObservableCounter(name, unit, help)
	case m.Kind == metrics.Level:
		return meter.Int64ObservableUpDownCounter(name, unit, help)
	default:
		return meter.Int64ObservableGauge(name, unit, help)
	}
}

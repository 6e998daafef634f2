package coherence

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// connectOptions tries each file now, so that a bad one fails sql.Open and is
// not mistaken for NATS being down.
func connectOptions(config sqlcache.NATS, name string) ([]nats.Option, error) {
	options := []nats.Option{
		nats.Name("sqlcache " + name), nats.NoEcho(), nats.Timeout(time.Second),
		// The defaults take minutes to notice a silent partition.
		nats.PingInterval(time.Second), nats.MaxPingsOutstanding(2), nats.FlusherTimeout(2 * time.Second),
		nats.MaxReconnects(-1), nats.ReconnectWait(200 * time.Millisecond), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectBufSize(-1), // a message sent late is only a burden
		// The default prints to standard error. What it would report shows as a gap or a lost link.
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	}
	var errs []error
	add := func(name string, option nats.Option, err error) {
		if err == nil {
			err = option(&nats.Options{})
		}
		if options = append(options, option); err != nil {
			errs = append(errs, fmt.Errorf("sqlcache: %s: %w", name, err))
		}
	}
	if config.Credentials != "" {
		add("cache_nats_creds", nats.UserCredentials(config.Credentials), nil)
	}
	if config.NKey != "" {
		option, err := nats.NkeyOptionFromSeed(config.NKey)
		add("cache_nats_nkey", option, err)
	}
	if config.CA != "" {
		add("cache_nats_ca", nats.RootCAs(config.CA), nil)
	}
	if config.Cert != "" {
		add("cache_nats_cert", nats.ClientCert(config.Cert, config.Key), nil)
	}
	return options, errors.Join(errs...)
}

// describe leaves out any error that could quote a part of a URL, and so of a password.
func describe(err error) string {
	if err == nil {
		return "the connection was lost"
	}
	if _, isLookup := errors.AsType[*net.DNSError](err); isLookup {
		return "no such host"
	}
	if errors.Is(err, nats.ErrSecureConnWanted) {
		return nats.ErrSecureConnWanted.Error()
	}
	if strings.Contains(err.Error(), "://") || strings.Contains(err.Error(), "@") {
		return fmt.Sprintf("%T", err)
	}
	return err.Error()
}

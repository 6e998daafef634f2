package option

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// UsesNATS reports whether the handle has peers.
func UsesNATS(o *sqlcache.Options) bool { return o.NATS.URL != "" || o.NATS.Conn != nil }

// checkNATS never quotes a URL, which may hold credentials.
func checkNATS(o *sqlcache.Options) error {
	n := &o.NATS
	switch {
	case n.URL == "":
		return nil
	case n.Conn != nil:
		return errors.New("give a URL or a connection, not both")
	case (n.Cert == "") != (n.Key == ""):
		return errors.New("cache_nats_cert and cache_nats_key go together")
	case n.Credentials != "" && n.NKey != "":
		return errors.New("give cache_nats_creds or cache_nats_nkey, not both")
	}
	for i, server := range strings.Split(n.URL, ",") {
		if server = strings.TrimSpace(server); !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) {
			return fmt.Errorf("URL %d is not of the form nats://[user:password@]host[:port], or the same with tls, ws or wss", i+1)
		}
	}
	return nil
}

// file returns an option that names a file for connecting to NATS.
func file(name string, field func(*sqlcache.NATS) *string) option {
	parse := func(o *sqlcache.Options, v string) error {
		*field(&o.NATS) = v
		return nil
	}
	return option{name, parse, func(o *sqlcache.Options) error {
		path := *field(&o.NATS)
		if path == "" {
			return nil
		}
		if o.NATS.URL == "" {
			return errors.New("it needs cache_nats")
		}
		// The error leaves the value out, in case it is the secret and not its path.
		f, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("cannot read the file that it names: %w", errors.Unwrap(err))
		}
		return f.Close()
	}}
}

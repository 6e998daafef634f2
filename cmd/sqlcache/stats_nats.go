package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const defaultWait = time.Second

// A survey is how to ask every peer for its stats.
type survey struct {
	nats sqlcache.NATS
	wait time.Duration
}

func (s *survey) addFlags(cmd *cobra.Command) {
	addNATSFlags(cmd, &s.nats, "list every peer on")
	cmd.Flags().DurationVar(&s.wait, "wait", defaultWait, "how long to collect the peers' answers")
}

func addNATSFlags(cmd *cobra.Command, config *sqlcache.NATS, purpose string) {
	flags := cmd.Flags()
	flags.StringVar(&config.URL, "nats", "", purpose+" the NATS at this `URL`, or several with commas")
	flags.StringVar(&config.Credentials, "nats-creds", "", "a NATS .creds `file`")
	flags.StringVar(&config.NKey, "nats-nkey", "", "a `file` that holds an NKey seed")
	flags.StringVar(&config.CA, "nats-ca", "", "a PEM `file` of the authorities that sign NATS's certificate")
	flags.StringVar(&config.Cert, "nats-cert", "", "a PEM `file` of the client's certificate, with --nats-key")
	flags.StringVar(&config.Key, "nats-key", "", "a PEM `file` of that certificate's private key")
}

// ask returns a report that names no program, since its caches are in many.
func (s survey) ask(ctx context.Context) (admin.Report, error) {
	switch {
	case strings.TrimSpace(s.nats.URL) == "":
		return admin.Report{}, usagef("--nats is empty: give the value of cache_nats, such as nats://127.0.0.1:4222")
	case s.wait <= 0:
		return admin.Report{}, usagef("--wait %v leaves no time to answer: give one such as %v", s.wait, defaultWait)
	}
	peers, err := coherence.Survey(ctx, s.nats, s.wait)
	switch {
	case ctx.Err() != nil:
		err = ctx.Err()
	case err != nil:
		err = explainNATS(err, "stats")
	case len(peers) == 0:
		err = fmt.Errorf("NATS is up, but no peer answered within %v: check that a program is running with this cache_nats "+
			"and account, and that this user may publish to sqlcache.stats; or raise --wait", s.wait)
	}
	return admin.Report{Caches: peers}, err
}

// optionsAsFlags rewords a complaint about the DSN's options for the command line.
var optionsAsFlags = strings.NewReplacer("sqlcache: ", "", "cache_nats_", "--nats-", "cache_nats", "--nats", "\n", "; ")

const (
	checkServer = "check the scheme, host and port in --nats, and that the server is running"
	checkLogin  = "check the user and password or token in --nats, or give --nats-creds or --nats-nkey"
)

// natsFailures are known by their text, since many have no type. The first match wins.
var natsFailures = []struct{ text, cause, next string }{
	{"no such host", "the host cannot be found", checkServer},
	{"no servers available", "connection refused", checkServer},
	{"timeout", "no answer in time", checkServer},
	{"unreachable", "no route to the host", checkServer},
	{"no route", "no route to the host", checkServer},
	{"authorization violation", "the server refused the login", checkLogin},
	{"permissions violation", "the server refused a subject", "let this user publish and subscribe to sqlcache.>"},
	{"authentication", "the login has expired or was revoked", checkLogin},
	{"nkeys not supported", "the server does not take NKeys", "leave out --nats-nkey"},
	{"nkey", "the credentials hold no usable key", "check the file in --nats-creds or --nats-nkey"},
	{"x509:", "the server's certificate is not trusted", "give its authority with --nats-ca, and in --nats a host that it names"},
	{"secure connection not available", "the server does not use TLS", "if you trust the network, use nats:// and no TLS files"},
	{"tls", "the TLS handshake failed", "if the server wants a certificate, check --nats-cert and --nats-key"},
	{"maximum", "the server has too many connections", "try again, or raise its limit"},
}

// explainNATS never quotes a failure to connect. That may name the host, which
// in a badly quoted URL is a piece of the password, or repeat the server's words.
func explainNATS(err error, command string) error {
	text := err.Error()
	if strings.HasPrefix(text, "sqlcache: cache_nats") {
		return usagef(`%s: run "sqlcache %s --help" for the flags`, optionsAsFlags.Replace(text), command)
	}
	cause, next := "the server hung up, or does not speak NATS", checkServer
	for _, f := range natsFailures {
		if strings.Contains(strings.ToLower(text), f.text) {
			cause, next = f.cause, f.next
			break
		}
	}
	return fmt.Errorf("cannot use NATS (%s): %s", cause, next)
}

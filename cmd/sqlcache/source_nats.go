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

func addNATSFlags(cmd *cobra.Command, config *sqlcache.NATS, purpose string) {
	flags := cmd.Flags()
	flags.StringVar(&config.URL, "nats", "", purpose+" the NATS at this `URL`, or several with commas")
	flags.StringVar(&config.Credentials, "nats-creds", "", "a NATS .creds `file`")
	flags.StringVar(&config.NKey, "nats-nkey", "", "a `file` that holds an NKey seed")
	flags.StringVar(&config.CA, "nats-ca", "", "a PEM `file` of the authorities that sign NATS's certificate")
	flags.StringVar(&config.Cert, "nats-cert", "", "a PEM `file` of the client's certificate, with --nats-key")
	flags.StringVar(&config.Key, "nats-key", "", "a PEM `file` of that certificate's private key")
}

// A bus is the peers on a NATS system.
type bus struct {
	surveyor *coherence.Surveyor
	wait     time.Duration
	command  string
}

func (f *sourceFlags) openNATS(command string) (source, error) {
	switch {
	case strings.TrimSpace(f.nats.URL) == "":
		return nil, usagef("--nats is empty: give the value of cache_nats, such as nats://127.0.0.1:4222")
	case f.wait <= 0:
		return nil, usagef("--wait %v leaves no time to answer: give one such as %v", f.wait, defaultWait)
	}
	surveyor, err := coherence.NewSurveyor(f.nats)
	if err != nil {
		return nil, explainNATS(err, command)
	}
	return bus{surveyor, f.wait, command}, nil
}

func (b bus) close() { b.surveyor.Close() }

// stats returns a report that names no program, since its caches are in many.
func (b bus) stats(ctx context.Context) (admin.Report, error) {
	peers, err := b.survey(ctx, true)
	return admin.Report{Caches: peers}, err
}

func (b bus) survey(ctx context.Context, details bool) ([]sqlcache.Stats, error) {
	peers, err := b.surveyor.Stats(ctx, b.wait, details)
	switch {
	case ctx.Err() != nil:
		err = ctx.Err()
	case err != nil:
		err = explainNATS(err, b.command)
	case len(peers) == 0:
		err = fmt.Errorf("NATS is up, but no peer answered within %v: check that a program is running with this cache_nats "+
			"and account, and that this user may publish to sqlcache.stats; or raise --wait", b.wait)
	}
	return peers, err
}

// ask first learns who is there, and so how many replies to wait for.
func (b bus) ask(ctx context.Context, q admin.Request, one bool) ([]admin.Reply, error) {
	peers, err := b.survey(ctx, false)
	if err == nil && one {
		q, err = choose(q, peers)
	}
	if peers = selected(q, peers); err != nil || len(peers) == 0 {
		return nil, err
	}
	replies, err := b.surveyor.Ask(ctx, q, len(peers))
	switch {
	case ctx.Err() != nil:
		err = ctx.Err()
	case err != nil:
		err = explainNATS(err, b.command)
	case len(replies) < len(peers):
		err = fmt.Errorf("only %d of %d peers answered: check that this user may publish to sqlcache.ask.v1, "+
			"and that their sqlcache is as new as this", len(replies), len(peers))
	}
	return replies, err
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

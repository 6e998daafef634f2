package lab

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A busAddress is an sqlcache.NATS that can be sent to a worker. It may hold a password.
type busAddress struct{ URL, Credentials, NKey, CA, Cert, Key string }

func busAt(n sqlcache.NATS) busAddress {
	return busAddress{n.URL, n.Credentials, n.NKey, n.CA, n.Cert, n.Key}
}

// dial makes the connection that a handle would, so that its messages can be
// counted beneath the scheme, whatever that counts itself.
func dial(config busAddress) (*nats.Conn, error) {
	// The client's errors may quote the URL, and so a password.
	refused := errors.New("cannot connect to NATS")
	options := []nats.Option{
		nats.Name("sqlcache lab"), nats.NoEcho(), nats.MaxReconnects(-1), nats.ReconnectBufSize(-1),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	}
	if config.Credentials != "" {
		options = append(options, nats.UserCredentials(config.Credentials))
	}
	if config.NKey != "" {
		key, err := nats.NkeyOptionFromSeed(config.NKey)
		if err != nil {
			return nil, refused
		}
		options = append(options, key)
	}
	if config.CA != "" {
		options = append(options, nats.RootCAs(config.CA))
	}
	if config.Cert != "" {
		options = append(options, nats.ClientCert(config.Cert, config.Key))
	}
	conn, err := nats.Connect(config.URL, options...)
	if err != nil {
		return nil, refused
	}
	return conn, nil
}

// delivered is 0 for a nil connection.
func delivered(conn *nats.Conn) uint64 {
	if conn == nil {
		return 0
	}
	return conn.Stats().InMsgs
}

// serve runs "sqlcache serve" in this process, until stop is called.
func serve(config busAddress, s scheme) (conn *nats.Conn, stop func(), err error) {
	if conn, err = dial(config); err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	ready, ended := make(chan struct{}), make(chan struct{})
	var refusal error // Serve fails only before it is ready
	options := coherence.ServeOptions{NATS: sqlcache.NATS{Conn: conn}, Locking: s.locking, Workers: s.workers, Ready: func() { close(ready) }}
	go func() {
		defer close(ended)
		defer conn.Close()
		refusal = coherence.Serve(ctx, options)
	}()
	select {
	case <-ready:
		return conn, func() { cancel(); <-ended }, nil
	case <-ended:
		cancel()
		return nil, nil, refusal
	}
}

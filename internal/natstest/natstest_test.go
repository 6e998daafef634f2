package natstest_test

import (
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
)

func TestRestartKeepsThePortAndTheOptions(t *testing.T) {
	s := natstest.Start(t, func(o *server.Options) { o.Authorization, o.MaxPayload = "token", 2048 })
	url := s.URL()
	s.Stop()
	if conn, err := nats.Connect(url, nats.Token("token")); err == nil {
		conn.Close()
		t.Fatal("a stopped server answered")
	}
	s.Restart(t)
	if conn, err := nats.Connect(url); err == nil {
		conn.Close()
		t.Error("the server let a client in without the token")
	}
	if conn := s.Connect(t, nats.Token("token")); conn.ConnectedUrl() != url || conn.MaxPayload() != 2048 {
		t.Errorf("connected to %s with a payload limit of %d", conn.ConnectedUrl(), conn.MaxPayload())
	}
}

func TestClusterOutlivesAServer(t *testing.T) {
	c := natstest.StartCluster(t)
	c[0].Stop()
	if _, err := c[1].Connect(t).Subscribe("echo", func(m *nats.Msg) { _ = m.Respond(m.Data) }); err != nil {
		t.Fatal(err)
	}
	// The subscription takes a moment to reach the other server.
	asker, deadline := c[2].Connect(t), time.Now().Add(10*time.Second)
	for {
		_, err := asker.Request("echo", nil, time.Second)
		if err == nil {
			return
		}
		if time.Sleep(10 * time.Millisecond); time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

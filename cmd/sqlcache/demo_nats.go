package main

import (
	"errors"
	"fmt"

	"github.com/nats-io/nats-server/v2/server"
)

// An embeddedNATS is a NATS server in this process.
type embeddedNATS struct{ *server.Server }

func startNATS() (embeddedNATS, error) {
	// Left to itself it would listen on every address, and exit on Ctrl-C before
	// the demo had tidied up.
	s, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true})
	if err != nil {
		return embeddedNATS{}, fmt.Errorf("cannot make the embedded NATS server (%w): report this as a bug", err)
	}
	e := embeddedNATS{s}
	e.Start()
	if !e.ReadyForConnections(connectTimeout) {
		e.stop()
		return embeddedNATS{}, errors.New("the embedded NATS server did not start: check that this user may listen on 127.0.0.1")
	}
	return e, nil
}

func (e embeddedNATS) stop() {
	e.Shutdown()
	e.WaitForShutdown()
}

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var onePeer = []any{sqlcache.Stats{Cluster: &sqlcache.ClusterStats{Name: "web-1"}}}

func tempFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func newKey(t *testing.T, kind nkeys.PrefixByte) (pair nkeys.KeyPair, public string, seed []byte) {
	t.Helper()
	pair, err := nkeys.CreatePair(kind)
	must(t, err)
	public, err = pair.PublicKey()
	must(t, err)
	seed, err = pair.Seed()
	must(t, err)
	return pair, public, seed
}

func TestStatsLogsInWithAPasswordOrToken(t *testing.T) {
	for login, configure := range map[string]func(*server.Options){
		"app:" + password: func(o *server.Options) { o.Username, o.Password = "app", password },
		password:          func(o *server.Options) { o.Authorization = password },
	} {
		addr := natstest.Start(t, configure).Addr()
		answer(t, login+"@"+addr, onePeer)
		execute(t, "stats", "--nats", login+"@"+addr).wantOutput(t, `web-1 .*`)
		execute(t, "stats", "--nats", login+"x@"+addr).wantFailure(t, exitFailure, "refused the login", "password or token")
	}
}

func TestStatsLogsInWithAnNKey(t *testing.T) {
	user, public, seed := newKey(t, nkeys.PrefixByteUser)
	bus := natstest.Start(t, func(o *server.Options) { o.Nkeys = []*server.NkeyUser{{Nkey: public}} }).URL()
	answer(t, bus, onePeer, nats.Nkey(public, user.Sign))
	execute(t, "stats", "--nats", bus, "--nats-nkey", tempFile(t, seed)).wantOutput(t, `web-1 .*`)
	execute(t, "stats", "--nats", bus).wantFailure(t, exitFailure, "refused the login", "--nats-nkey")
	execute(t, "stats", "--nats", bus, "--nats-nkey", tempFile(t, []byte(password))).wantFailure(t, exitUsage, "--nats-nkey: ", "--help")
}

func TestStatsLogsInWithCredentials(t *testing.T) {
	operator, operatorID, _ := newKey(t, nkeys.PrefixByteOperator)
	account, accountID, _ := newKey(t, nkeys.PrefixByteAccount)
	_, userID, seed := newKey(t, nkeys.PrefixByteUser)
	accountJWT, err := jwt.NewAccountClaims(accountID).Encode(operator)
	must(t, err)
	userJWT, err := jwt.NewUserClaims(userID).Encode(account)
	must(t, err)
	text, err := jwt.FormatUserConfig(userJWT, seed)
	must(t, err)
	creds, accounts := tempFile(t, text), &server.MemAccResolver{}
	must(t, accounts.Store(accountID, accountJWT))

	bus := natstest.Start(t, func(o *server.Options) { o.TrustedKeys, o.AccountResolver = []string{operatorID}, accounts }).URL()
	answer(t, bus, onePeer, nats.UserCredentials(creds))
	execute(t, "stats", "--nats", bus, "--nats-creds", creds).wantOutput(t, `web-1 .*`)
	execute(t, "stats", "--nats", bus, "--nats-creds", tempFile(t, []byte(password))).wantFailure(t, exitFailure, "no usable key", "--nats-creds")
}

func TestStatsOverMutualTLS(t *testing.T) {
	// One self-signed certificate serves as authority, server and client.
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	cert := tempFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}))
	key := tempFile(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
	config, err := server.GenTLSConfig(&server.TLSConfigOpts{CertFile: cert, KeyFile: key, CaFile: cert, Verify: true})
	must(t, err)
	// In later versions a refused client may see only that the server has hung up.
	config.MaxVersion = tls.VersionTLS12

	bus := "tls://" + natstest.Start(t, func(o *server.Options) { o.TLSConfig = config }).Addr()
	answer(t, bus, onePeer, nats.RootCAs(cert), nats.ClientCert(cert, key))
	execute(t, "stats", "--nats", bus, "--nats-ca", cert, "--nats-cert", cert, "--nats-key", key).wantOutput(t, `web-1 .*`)
	execute(t, "stats", "--nats", bus).wantFailure(t, exitFailure, "not trusted", "--nats-ca")
	execute(t, "stats", "--nats", bus, "--nats-ca", cert).wantFailure(t, exitFailure, "handshake failed", "--nats-cert")
}

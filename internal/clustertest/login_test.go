//go:build unix

package clustertest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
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
	"github.com/nats-io/nkeys"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// A login is a way into NATS.
type login struct {
	configure func(*server.Options)
	// good and bad are DSN options, of which the first is what precedes the address in cache_nats.
	good, bad []string
	// private is key material, which no log may hold.
	private string
}

func TestLogins(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*testing.T) login{
		"password": passwordLogin, "token": tokenLogin, "nkey": nkeyLogin, "creds": credsLogin, "tls": tlsLogin,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := prepare(t)
			s := siteOn(t, pgtest.New(t), natstest.Start(t, l.configure)).createItems()
			start := func(driver string, options []string) *process {
				return s.startWith(driver, append([]string{"cache_nats=" + options[0] + s.nats.Addr()}, options[1:]...)...)
			}
			w, r := start(libpq, l.good), start(pgx, l.good)
			meet(t, w, r)
			expectFresh(w, r)

			// To be refused is to be cut off: it costs hits, and nothing else.
			refused := start(libpq, l.bad)
			r.warm("b", item(2))
			refused.exec("UPDATE t SET v = 'x' WHERE id = 2")
			r.expect("x", item(2))
			if refused.awaitLog(logNATSDown); refused.stats().Cluster.Connected {
				t.Error("a process with the wrong credentials is connected")
			}
			for _, p := range []*process{w, r, refused} {
				if l.private != "" && p.log.count(l.private) > 0 {
					t.Errorf("%s logged a private key", p)
				}
			}
		})
	}
}

func passwordLogin(*testing.T) login {
	// The password has characters that mean something in a URL, and so is escaped twice.
	return login{
		configure: func(o *server.Options) { o.Username, o.Password = natsUser, secret+"@/&, " },
		good:      []string{"nats://" + natsUser + ":" + secret + "%40%2F%26%2C%20@"},
		bad:       []string{"nats://" + natsUser + ":" + secret + "-wrong@"},
	}
}

func tokenLogin(*testing.T) login {
	return login{
		configure: func(o *server.Options) { o.Authorization = secret + "-token" },
		good:      []string{"nats://" + secret + "-token@"},
		bad:       []string{"nats://" + secret + "-wrong@"},
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func tempFile(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func nkeyLogin(t *testing.T) login {
	user, stranger := must(nkeys.CreateUser()), must(nkeys.CreateUser())
	return login{
		configure: func(o *server.Options) { o.Nkeys = []*server.NkeyUser{{Nkey: must(user.PublicKey())}} },
		good:      []string{"nats://", "cache_nats_nkey=" + tempFile(t, must(user.Seed()))},
		bad:       []string{"nats://", "cache_nats_nkey=" + tempFile(t, must(stranger.Seed()))},
		private:   string(must(stranger.Seed())),
	}
}

func credsLogin(t *testing.T) login {
	operator, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	accounts := &server.MemAccResolver{}
	check(t, accounts.Store(must(account.PublicKey()), must(jwt.NewAccountClaims(must(account.PublicKey())).Encode(operator))))
	creds := func(issuer nkeys.KeyPair) string {
		token := must(jwt.NewUserClaims(must(user.PublicKey())).Encode(issuer))
		return "cache_nats_creds=" + tempFile(t, must(jwt.FormatUserConfig(token, must(user.Seed()))))
	}
	return login{
		configure: func(o *server.Options) {
			o.TrustedKeys, o.AccountResolver = []string{must(operator.PublicKey())}, accounts
		},
		good:    []string{"nats://", creds(account)},
		bad:     []string{"nats://", creds(must(nkeys.CreateAccount()))},
		private: string(must(user.Seed())),
	}
}

// tlsLogin has one self-signed certificate stand for the authority, the server and the client.
func tlsLogin(t *testing.T) login {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})
	authorities := x509.NewCertPool()
	authorities.AppendCertsFromPEM(certPEM)
	certFile := tempFile(t, certPEM)
	return login{
		configure: func(o *server.Options) {
			o.TLSVerify, o.TLSTimeout = true, patience.Seconds()
			o.TLSConfig = &tls.Config{
				Certificates: []tls.Certificate{must(tls.X509KeyPair(certPEM, keyPEM))},
				ClientAuth:   tls.RequireAndVerifyClientCert, ClientCAs: authorities,
			}
		},
		good:    []string{"tls://", "cache_nats_ca=" + certFile, "cache_nats_cert=" + certFile, "cache_nats_key=" + tempFile(t, keyPEM)},
		bad:     []string{"tls://", "cache_nats_ca=" + certFile},
		private: "PRIVATE KEY",
	}
}

// The servers are not a cluster, so only the DSN can tell of the second.
func TestSeveralURLs(t *testing.T) {
	t.Parallel()
	s, spare := newSite(t, libpq).createItems(), natstest.Start(t, withPassword)
	spare.Stop()
	urls := "cache_nats=" + natsURL(spare.Addr()) + "," + natsURL(s.nats.Addr())
	w, r := s.startWith(libpq, urls), s.startWith(pgx, urls)
	meet(t, w, r)
	expectFresh(w, r)

	s.nats.Stop()
	spare.Restart(t)
	eventually(t, "the move to the other server", func() bool { return spare.Clients() == 2 })
	meet(t, w, r)
	expectFresh(w, r)
}

// On closing, the worker checks that its connection is open and has no subscription left.
func TestACallersConnection(t *testing.T) {
	t.Parallel()
	s := newSite(t, libpq).createItems()
	own := spawn(t, "the process with its own connection", setup{Cached: source{DSN: s.dsn(s.postgres)}, OwnNATS: natsURL(s.nats.Addr())})
	peer := s.start(pgx)
	meet(t, own, peer)
	expectFresh(own, peer)
	expectFresh(peer, own)
	if n := s.nats.Clients(); n != 2 {
		t.Errorf("NATS has %d clients, want 2", n)
	}
	own.close()
}

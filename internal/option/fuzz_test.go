package option

import (
	"strings"
	"testing"
)

// FuzzSplit tries each text as a whole DSN, and as what follows a password.
func FuzzSplit(f *testing.F) {
	for _, text := range []string{
		"sslmode=disable&cache_ttl=5s&cache_size=1.5MB&cache_tables=a,b_*", "cache_nats=nats://a:4222,b&cache_coherence=locking",
		` cache_policy = 'ta\ble' host='a b' cache_verify=.5`, "u:p?@tcp(h)/d?cache_disk=/a/b&loc=UTC", "file:a.db?CACHE%5fttl=%zz&&",
		"cache_alex_threshold=10%25&cache_replicas=all&cache_admin=127.0.0.1:0",
	} {
		f.Add(text)
	}
	const password = "5ecre7-of-the-test"
	heads := map[string]Form{
		"postgres://app:" + password + "@db/shop?": Postgres, "password=" + password + " ": Postgres,
		"file:shop.db?key=" + password + "&": SQLite, "app:" + password + "@tcp(db)/shop?": MySQL,
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "cache_nats_") || strings.Contains(text, password) {
			t.Skip("it could name any file, or be quoted rightly")
		}
		for head, form := range heads {
			for _, dsn := range []string{text, head + text} {
				inner, _, err := Split(dsn, form)
				ours := strings.Contains(strings.ToLower(dsn), "cache_") || strings.Contains(dsn, "%")
				switch {
				case err != nil && (!ours || strings.Contains(err.Error(), password)):
					t.Errorf("%q: %v", dsn, err)
				case err != nil:
				case !ours && inner != dsn, len(inner) > len(dsn), dsn != text && !strings.Contains(inner, password):
					t.Errorf("%q became %q", dsn, inner)
				}
			}
		}
	})
}

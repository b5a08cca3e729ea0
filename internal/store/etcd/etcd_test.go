package etcd

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/storetest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func open(t *testing.T, options Options) *Store {
	var s *Store
	Eventually(t, "etcd answers", func() bool {
		s, _ = Open(t.Context(), options)
		return s != nil
	})
	t.Cleanup(func() { s.Close() })
	return s
}

func (s *Store) client() *clientv3.Client { return s.all[s.selected().index].Client }

func put(t *testing.T, s *Store, key string) int64 {
	return Must(s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: key}}}))
}

// describe returns whether an update is complete, followed by its keys.
func describe(u store.Update) string {
	description := fmt.Sprint(u.Complete)
	for item, err := range u.Items {
		description += " " + Must(item, err).Key
	}
	return description
}

func TestConformance(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 1)
	storetest.Run(t, func(t *testing.T) storetest.Backend {
		t.Parallel()
		options := Options{Endpoints: cluster.URLs(), Prefix: t.Name() + "/"}
		s := open(t, options)
		reopen := func() store.Store {
			NoError(t, s.Close())
			return open(t, options)
		}
		return storetest.Backend{Store: s, Wait: time.Sleep, Reopen: reopen}
	})
}

func TestALargeCommitIsOneRevisionOrRefused(t *testing.T) {
	t.Parallel()
	s := open(t, Options{Endpoints: etcdtest.Start(t, 1).URLs(), Prefix: "/"})
	var txn store.Txn
	for i := range 2*largePageSize + 1 {
		txn.Then = append(txn.Then, store.Op{Key: fmt.Sprint(i)})
	}
	revision := Must(s.Commit(t.Context(), txn))
	count := 0
	done := errors.New("done")
	err := s.Watch(t.Context(), "", func(u store.Update) error {
		for item, err := range u.Items {
			if Must(item, err).Revision == revision {
				count++
			}
		}
		return done
	})
	WantError(t, err, "done")
	if count != len(txn.Then) {
		t.Errorf("%d of %d keys have the commit's revision", count, len(txn.Then))
	}
	// Whatever the check lets pass, etcd takes.
	big := store.Txn{Then: []store.Op{{Key: "big", Value: make([]byte, 2<<20)}}}
	_, err = s.Commit(t.Context(), big)
	WantError(t, err, "etcd's limit is 1536")
	for s.Check(big) != nil {
		big.Then[0].Value = big.Then[0].Value[100:]
	}
	Must(s.Commit(t.Context(), big))
}

func TestAWatchOutlivesAFrozenMemberAndACompaction(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 3)
	s := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/"})
	updates := make(chan string, 10)
	go func() {
		_ = s.Watch(t.Context(), "w/", func(u store.Update) error {
			seen := describe(u)
			updates <- seen
			if strings.HasSuffix(seen, "w/a") {
				// Make the watch fall behind a compaction.
				s.failOver(s.selected())
				put(t, s, "w/b")
				Must(s.client().Compact(context.Background(), put(t, s, "x")))
				time.Sleep(100 * time.Millisecond)
			}
			return nil
		})
	}()
	waitFor := func(want string) {
		for seen := range updates {
			if seen == want {
				return
			}
		}
	}
	waitFor("true")
	put(t, s, "w/a")
	waitFor("true w/a w/b")

	// The commit goes to the frozen member first, as one does that is made just as a member fails.
	cluster[s.selected().index].Freeze()
	put(t, s, "w/c")
	waitFor("false w/c")
}

func TestTLSAndAuthentication(t *testing.T) {
	t.Parallel()
	ca := NewCA(t)
	cert, key := ca.Issue("127.0.0.1")
	roots := x509.NewCertPool()
	roots.AddCert(ca.Cert)
	cluster := etcdtest.Start(t, 1,
		"--cert-file", cert,
		"--key-file", key,
		"--trusted-ca-file", ca.File,
		"--client-cert-auth",
		"--auth-token-ttl", "1",
	)
	options := Options{
		Endpoints: cluster.URLs(),
		Prefix:    "/vouchsafe/",
		TLS:       &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{Must(tls.LoadX509KeyPair(cert, key))}},
	}
	ctx := t.Context()
	admin := open(t, options).client()
	for _, name := range []string{"root", "vouchsafe"} {
		Must(admin.RoleAdd(ctx, name))
		Must(admin.UserAdd(ctx, name, "right"))
		Must(admin.UserGrantRole(ctx, name, name))
	}
	readWrite := clientv3.PermissionType(clientv3.PermReadWrite)
	prefixEnd := clientv3.GetPrefixRangeEnd(options.Prefix)
	Must(admin.RoleGrantPermission(ctx, "vouchsafe", options.Prefix, prefixEnd, readWrite))
	Must(admin.AuthEnable(ctx))

	options.Username = "vouchsafe"
	options.Password = "wrong"
	_, err := Open(ctx, options)
	WantError(t, err, "authentication failed")
	options.Password = "right"
	s := open(t, options)
	time.Sleep(2500 * time.Millisecond) // etcd's token expires
	revisions := make(chan int64, 10)
	go func() {
		_ = s.Watch(ctx, "", func(u store.Update) error {
			revisions <- u.Revision
			return nil
		})
	}()
	<-revisions // the first update, with all items
	committed := Must(s.Commit(ctx, store.Txn{Then: []store.Op{{Key: "a", TTL: time.Minute}}}))
	if <-revisions != committed {
		t.Error("the watch has missed the commit")
	}

	options.TLS = &tls.Config{}
	options.Username = ""
	_, err = Open(ctx, options)
	WantError(t, err, "certificate")
}

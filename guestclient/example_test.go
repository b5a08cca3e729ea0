package guestclient_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

// The two functions below are the code in docs/clients.md.

func broker(vouchsafeURL string) (http.Handler, error) {
	authorizer, err := kbshook.NewClient(kbshook.Config{URL: vouchsafeURL})
	if err != nil {
		return nil, err
	}
	keys := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "the key at "+r.URL.Path) // reached only after an allow
	})
	return authorizer.Middleware(keys, kbshook.MiddlewareOptions{}), nil
}

func modelKey(ctx context.Context, vouchsafeURL, brokerURL string, tee guestclient.Attester) ([]byte, error) {
	guest, err := guestclient.New(guestclient.Config{
		URL:         vouchsafeURL,
		PrincipalID: "vm",
		RoleID:      "reader",
		Attester:    tee,
	})
	if err != nil {
		return nil, err
	}
	return guest.Resource(ctx, brokerURL, "acme/key/model")
}

func Example() {
	vouchsafe, stop := servertest.ForExample()
	defer stop()
	running := httptest.NewServer(testkit.Must(broker(vouchsafe.URL)))
	defer running.Close()

	tee := testkit.Must(vouchsafe.Simulator.Launch(servertest.Healthy)) // on hardware, leave it nil
	key, err := modelKey(context.Background(), vouchsafe.URL, running.URL, tee)
	fmt.Println(string(key), err)
	// Output: the key at /kbs/v0/resource/acme/key/model <nil>
}

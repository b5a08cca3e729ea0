package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var screenshots = flag.String("screenshots", "", "a `folder` for pictures of the console's pages")

// A browser fails its test at any error in its console, such as a breach of the content security policy.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) *browser {
	Needs(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(Must(exec.LookPath("chromium"))), chromedp.DisableGPU, chromedp.WindowSize(1280, 800),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	ctx, closeProcess := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	messages, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for message, err := range messages {
			if err != nil {
				return
			} else if message.IsException() || message.Type == "error" {
				t.Errorf("the browser's console says: %v", message)
			}
		}
	}()
	t.Cleanup(func() { closeTab(); closeProcess(); cancel(); <-done })
	return &browser{t, ctx}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, time.Minute)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatalf("%v, on a page that says:\n%s", err, b.text("body"))
	}
}

func (b *browser) eval(script string) string {
	return Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](script)))
}

func (b *browser) text(selector string) string {
	return b.eval(fmt.Sprintf(`(e => e ? e.value ?? e.innerText : "")(document.querySelector(%q))`, selector))
}

func (b *browser) open(url string) *browser {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
	return b
}

// follow clicks what a selector finds, or else the link or button with that text, and waits for the next page.
func (b *browser) follow(target string) *browser {
	b.t.Helper()
	found := b.eval(fmt.Sprintf(`(t => {
		const e = /^[#.]/.test(t) ? document.querySelector(t) : [...document.querySelectorAll("main a, main button, .side a, .side button")].find(e => e.innerText?.trim() === t);
		e?.setAttribute("data-target", ""); e?.scrollIntoView({block: "center"});
		return String(!!e);
	})(%q)`, target))
	if found != "true" {
		b.t.Fatalf("there is no %q on a page that says:\n%s", target, b.text("body"))
	}
	ctx, cancel := context.WithTimeout(b.ctx, time.Minute)
	defer cancel()
	_, err := chromedp.RunResponse(ctx, chromedp.Click("[data-target]"))
	NoError(b.t, err)
	return b
}

// fill takes names and values in turn, and sets each as pasting would.
func (b *browser) fill(fields ...string) *browser {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.eval(fmt.Sprintf(`((name, value) => {
			const all = [...document.querySelectorAll("[name=" + name + "]:not([type=hidden])")], e = all[0];
			if (e.type === "checkbox") all.forEach(box => box.checked = value.split(",").includes(box.value)); else e.value = value;
			e.dispatchEvent(new Event("input", {bubbles: true}));
			return "";
		})(%q, %q)`, fields[i], fields[i+1]))
	}
	return b
}

// sees waits until the page says each of some things. One that begins with ! it must not say.
func (b *browser) sees(texts ...string) *browser {
	b.t.Helper()
	for _, want := range texts {
		text, absent := strings.CutPrefix(want, "!")
		for deadline := time.Now().Add(15 * time.Second); strings.Contains(b.text("body"), text) == absent; time.Sleep(20 * time.Millisecond) {
			if absent || time.Now().After(deadline) {
				b.t.Fatalf("want %q on a page that says:\n%s", want, b.text("body"))
			}
		}
	}
	return b
}

// looks checks that the page fits 400 pixels, that all its fields have labels, and that no markup has got in. It may take pictures.
func (b *browser) looks(name string) *browser {
	b.t.Helper()
	for _, screen := range []struct {
		width  int64
		scheme string
	}{{400, "dark"}, {1280, "light"}} {
		b.do(chromedp.EmulateViewport(screen.width, 700))
		if fault := b.eval(`document.documentElement.scrollWidth > innerWidth ? "it is too wide" :
			[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].some(e => !e.labels.length) ? "a field has no label" :
			document.querySelector("main :is(img[src=x], i, script, [onerror])") ? "markup has got in" : ""`); fault != "" {
			b.t.Errorf("%s at %d pixels: %s", name, screen.width, fault)
		}
		if *screenshots != "" {
			Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}}}))
			NoError(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+screen.scheme+".png"), Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o600))
		}
	}
	return b
}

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
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(Must(exec.LookPath("chromium"))),
		chromedp.DisableGPU,
		chromedp.WindowSize(1280, 800),
		// The browser must reach nothing but the test's own servers.
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	ctx, closeProcess := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	messages := chromedp.Console(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for message, err := range messages {
			if err != nil {
				return
			}
			if message.IsException() || message.Type == "error" {
				t.Errorf("the browser's console says: %v", message)
			}
		}
	}()
	t.Cleanup(func() {
		closeTab()
		closeProcess()
		cancel()
		<-done
	})
	return &browser{t: t, ctx: ctx}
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

// markTargetScript marks the element to click, and says whether there is one.
const markTargetScript = `(target => {
	const clickable = [...document.querySelectorAll("main a, main button, .side a, .side button")];
	const isSelector = /^[#.]/.test(target);
	const element = isSelector ? document.querySelector(target) : clickable.find(e => e.innerText?.trim() === target);
	element?.setAttribute("data-target", "");
	element?.scrollIntoView({block: "center"});
	return String(!!element);
})(%q)`

// follow clicks what a selector finds, or else the link or button with that text, and waits for the next page.
func (b *browser) follow(target string) *browser {
	b.t.Helper()
	found := b.eval(fmt.Sprintf(markTargetScript, target))
	if found != "true" {
		b.t.Fatalf("there is no %q on a page that says:\n%s", target, b.text("body"))
	}
	ctx, cancel := context.WithTimeout(b.ctx, time.Minute)
	defer cancel()
	_, err := chromedp.RunResponse(ctx, chromedp.Click("[data-target]"))
	NoError(b.t, err)
	return b
}

// fillScript sets one field. For checkboxes, the value lists those to check, with commas between them.
const fillScript = `((name, value) => {
	const inputs = [...document.querySelectorAll("[name=" + name + "]:not([type=hidden])")];
	const first = inputs[0];
	if (first.type === "checkbox") {
		inputs.forEach(box => box.checked = value.split(",").includes(box.value));
	} else {
		first.value = value;
	}
	first.dispatchEvent(new Event("input", {bubbles: true}));
	return "";
})(%q, %q)`

// fill takes names and values in turn, and sets each as pasting would.
func (b *browser) fill(fields ...string) *browser {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.eval(fmt.Sprintf(fillScript, fields[i], fields[i+1]))
	}
	return b
}

// sees waits until the page says each of some things. One that begins with ! it must not say.
func (b *browser) sees(texts ...string) *browser {
	b.t.Helper()
	for _, text := range texts {
		unwanted, negated := strings.CutPrefix(text, "!")
		if !negated {
			b.waitFor(text)
			continue
		}
		if page := b.text("body"); strings.Contains(page, unwanted) {
			b.t.Fatalf("want no %q on a page that says:\n%s", unwanted, page)
		}
	}
	return b
}

func (b *browser) waitFor(text string) {
	b.t.Helper()
	deadline := time.Now().Add(15 * time.Second)
	for !strings.Contains(b.text("body"), text) {
		if time.Now().After(deadline) {
			b.t.Fatalf("want %q on a page that says:\n%s", text, b.text("body"))
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// pageFaultScript says what is wrong with a page, or "".
const pageFaultScript = `(() => {
	if (document.documentElement.scrollWidth > innerWidth) return "it is too wide";
	const fields = [...document.querySelectorAll("input:not([type=hidden]), select, textarea")];
	if (fields.some(e => !e.labels.length)) return "a field has no label";
	if (document.querySelector("main :is(img[src=x], i, script, [onerror])")) return "markup has got in";
	return "";
})()`

// checkPage checks that the page fits 400 pixels, that all its fields have labels, and that no markup has got in.
// With -screenshots it saves pictures of the page too.
func (b *browser) checkPage(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		width  int64
		scheme string
	}{
		{width: 400, scheme: "dark"},
		{width: 1280, scheme: "light"},
	} {
		b.do(chromedp.EmulateViewport(screen.width, 700))
		if fault := b.eval(pageFaultScript); fault != "" {
			b.t.Errorf("%s at %d pixels: %s", name, screen.width, fault)
		}
		if *screenshots != "" {
			b.screenshot(name, screen.scheme)
		}
	}
}

func (b *browser) screenshot(name, scheme string) {
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}))
	picture := Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
	NoError(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+scheme+".png"), picture, 0o600))
}

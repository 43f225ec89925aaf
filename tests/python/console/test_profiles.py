"""The Profiles page."""

from playwright.sync_api import expect

from .page import button, download, turn_to, upload


def test_a_retired_profile_is_not_offered(page, sim_bench, device):
    for size in (1, 2):
        device.set(v_size=size)
        device.save_profile("p")
    sim_bench.retire_profile("p@2", "a mistake")
    page.get_by_role("tab", name="Profiles").click()
    expect(page.locator("#profile option")).to_have_text(["p@1"])


def test_profiles_are_compared_and_applied_under_the_pages_own_lease(page, device):
    for size in (80, 90):
        device.set(v_size=size)
        device.save_profile("tall")
    device.set(v_size=10, b_ref=55)
    button(page, "Hold").click()
    expect(button(page, "Release")).to_be_visible()
    page.get_by_role("tab", name="Profiles").click()
    expect(page.locator("#differences tbody tr")).to_have_text(
        ["B+ voltage b_ref6055", "Height v_size9010"]
    )
    page.get_by_label("Compare with").select_option("tall@1")
    expect(page.locator("#differences tbody tr")).to_have_text(["Height v_size9080"])
    button(page, "Apply").click()
    expect(page.get_by_role("dialog")).to_contain_text("(b_ref) to 60")
    page.locator("#question-yes").click()
    expect(page.locator("#message")).to_contain_text("v_size 10 → 90")


def test_a_file_is_previewed_before_it_is_stored_and_can_be_exported(page, sim_bench):
    preview = page.locator("#import-preview")
    turn_to(page, "Profiles")
    upload(page, "Import a file…", "M17 table.csv", b"Item,Value\nV-SIZE,46\nh_sise,3A\n")
    expect(preview).to_contain_text("line 3")
    expect(button(page, "Store")).to_be_disabled()
    upload(page, "Import a file…", "M17 table.csv", b"Item,Value\nV-SIZE,46\n")
    expect(preview.locator("tbody tr")).to_have_text(["2V-SIZE46Height v_size46"])
    page.get_by_label("Numbers").select_option("hex")
    expect(preview.locator("tbody tr")).to_have_text(["2V-SIZE46Height v_size70"])
    assert sim_bench.profiles() == []
    button(page, "Store").click()
    expect(page.locator("#profile option")).to_have_text(["M17-table@1"])
    assert dict(sim_bench.profile("M17-table").settings) == {"v_size": 70}
    for format, line in [("TOML", b"v_size = 70"), ("CSV", b"v_size,70")]:
        name, content = download(page, f"Export {format}")
        assert name == f"M17-table@1.{format.lower()}" and line in content

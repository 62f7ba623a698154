from notes import views
from rest_framework.routers import SimpleRouter

router = SimpleRouter()
router.register("notebooks", views.Notebooks, basename="notebook")
router.register("notes", views.Notes, basename="note")

urlpatterns = router.urls
